"""A success that holds in any units and from any start. Unless a test says so, no tolerance is given."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from draws import Draw, shapes_for
from functions import START, bowl, least_squares, recording, rosenbrock
from sides import acbb_alone_on_the_gpu, with_bounds
from sklearn import datasets

import cbbgpu
from cbbgpu import Status
from cbbgpu.problems._catalogue import CATALOGUE

METHODS = ["acbb", "abbmin", "bb", "cbb", "spg", "lbfgs", "cg", "prp+"]
PAPER = {"float64": {"gtol": 1e-6, "rtol": 1e-12}, "float32": {"gtol": 1e-4, "rtol": 1e-6}}
WEIGHTS, CENTRE = np.linspace(1, 20, 7), np.linspace(2, 8, 7)


def in_units(fun, x_unit=1.0, f_unit=1.0):
    def scaled(x):
        f, g = fun(x / x_unit)
        return f_unit * f, f_unit / x_unit * g

    return scaled


def exponential(x):
    return np.sum(np.exp(x) - x), np.exp(x) - 1


@pytest.mark.parametrize("method", METHODS)
def test_random_problems_in_random_units_from_random_distances(method, dtype):
    """With -s it prints both rates."""
    errors, count = [], 160 if method in ("acbb", "lbfgs") else 48
    for seed in range(1000, 1000 + count):
        draw = Draw(seed, dtype, shapes_for(method))
        result = cbbgpu.minimize(draw.fun, draw.x0, method=method, maxfun=1500, **draw.options)
        if result.success:
            errors.append((draw.error(result.x), draw))
    false = [draw for error, draw in errors if error > (1e-3 if dtype == "float64" else 0.1)]
    print(f"\n{method}, {dtype}: {len(errors)} of {count} succeed, {len(false)} of them far from the minimiser")
    assert not false
    assert len(errors) >= (0.85 if method in ("spg", "cbb") else 0.9) * count


@pytest.mark.parametrize("method", [name for name in METHODS if name != "cg"])
def test_the_unit_of_f_changes_no_bit(method, dtype):
    """The bound on beta that Hager and Zhang published has a unit, so "cg" is left out."""
    shapes, compared = shapes_for(method), 0
    for seed in range(2000, 2000 + len(shapes)):
        draw, runs, is_in_range = Draw(seed, dtype, shapes), [], True
        draw.x_unit, draw.x0 = draw.x_unit**0.3, (draw.x0 * draw.x_unit**-0.7).astype(dtype)  # far from overflow
        for draw.f_unit in (1.0, 2.0**-16, 2.0**11) if dtype == "float32" else (1.0, 2.0**-101, 2.0**80):
            fun = recording(draw.fun)
            result = cbbgpu.minimize(fun, draw.x0, method=method, maxfun=150, **draw.options)
            runs.append((result.status, result.nfev, result.x.tolist()))
            values = np.abs(np.concatenate([np.append(*draw.fun(x)) for x in fun.points]))
            is_in_range &= bool(np.all((values == 0) | ((values > np.finfo(dtype).tiny) & (values < np.inf))))
        assert runs[0] == runs[1] == runs[2] or not is_in_range, draw
        compared += runs[0] == runs[1] == runs[2]
    assert compared >= len(shapes) - 3


@with_bounds
@pytest.mark.parametrize("weight", [0, 3])
def test_the_unit_of_f_changes_no_bit_on_any_kernels(solver, dtype, weight):
    fun, runs = bowl(WEIGHTS, CENTRE.astype(dtype)), []
    for unit in (1.0, 2.0**-20, 2.0**25):
        options = {"bounds": (0, 7), "penalty": cbbgpu.L1(weight * unit) if weight else None}
        result = solver.solve(in_units(fun, f_unit=unit), np.ones(7, dtype), **options)
        runs.append((result.success, result.nfev, result.x.tolist()))
    assert runs[0] == runs[1] == runs[2]
    assert runs[0][0]


@pytest.mark.parametrize("f_unit", [1.0, 2.0**90])
def test_the_tail_of_a_well_is_not_unbounded(f_unit):
    fun = in_units(lambda x: (-np.exp(-x @ x), 2 * x * np.exp(-x @ x)), f_unit=f_unit)
    result = cbbgpu.minimize(fun, [8.0], jac=True, method="lbfgs")
    assert (result.success, result.x[0]) == (True, pytest.approx(0, abs=1e-6))


@with_bounds
@pytest.mark.parametrize(("size", "is_held"), [(1e4, True), (1e6, True), (1e4, False)])
def test_a_large_variable_does_not_excuse_the_small_ones(solver, size, is_held):
    def fun(x):
        (f, g), excess = rosenbrock(x[:4]), x[4] - np.float32(size - is_held)
        return f + excess**2 / 2, np.append(g, excess)

    lower = np.r_[np.full(4, -np.inf), size if is_held else -np.inf]
    result = solver.solve(fun, np.float32([*START, *START, size]), bounds=(lower, None))
    assert result.success
    np.testing.assert_allclose(result.x[:4], 1, atol=0.01)


@pytest.mark.parametrize("f_unit", [1, 2.0**-20])
def test_a_logistic_regression_on_raw_data_in_float32(f_unit):
    design, labels = datasets.load_wine(return_X_y=True)
    design = design * np.where(labels == 1, 1, -1)[:, None]

    def fun(x):
        rows = design.astype(x.dtype)
        return np.logaddexp(0, -rows @ x).sum() + x @ x / 2, x - scipy.special.expit(-rows @ x) @ rows

    lowest = scipy.optimize.minimize(fun, np.zeros(13), jac=True, method="BFGS").fun
    result = cbbgpu.minimize(in_units(fun, f_unit=f_unit), np.zeros(13, "float32"), jac=True, method="lbfgs")
    assert result.success
    assert result.fun / f_unit == pytest.approx(lowest, rel=1e-5)


def test_an_objective_that_is_random_is_told_so(family):
    (_, _, (matrix, target)), random = least_squares(), np.random.default_rng(0)

    def dropping(x):
        rows = matrix * (random.random(matrix.shape) < 0.8)
        return np.sum((rows @ x - target) ** 2) / 2, (rows @ x - target) @ rows

    result = cbbgpu.minimize(dropping, np.ones(20), jac=True, method=family)
    assert not result.success
    assert "differs between two evaluations at the same point" in result.message


@pytest.mark.parametrize("f_unit", [1, 1e-12])
def test_a_start_high_on_an_exponential(solver, f_unit):
    result = solver.solve(in_units(exponential, f_unit=f_unit), np.full(3, 40.0))
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


def test_the_narrow_valley_of_a_poisson_regression(solver):
    design = np.c_[np.ones(53), np.arange(18, 71)]
    counts = np.exp(design @ [0.5, 0.03])

    def fun(x):
        return np.sum(np.exp(design @ x) - counts * (design @ x)), (np.exp(design @ x) - counts) @ design

    result = solver.solve(fun, np.ones(2))
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.03], rtol=1e-6)


@pytest.mark.parametrize(("unit", "options"), [(1e9, {}), (1e18, {"rtol": 1e-6}), (1e-9, {}), (1e40, {}), (1e-25, {})])
def test_any_unit_of_x_with_no_trial_far_outside_it(any_solver, unit, options):
    fun = recording(in_units(bowl(WEIGHTS, CENTRE), unit))
    result = any_solver.solve(fun, np.full(7, 5 * unit), **options)
    assert result.success
    assert result.nfev < 120
    assert np.abs(fun.points).max() < 1000 * unit
    np.testing.assert_allclose(result.x / unit, CENTRE, atol=1e-4 if options else 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("f_unit", [1e50, 1e-50])
@pytest.mark.parametrize("scaled_gtol", [False, True])
def test_the_limits_on_the_step_follow_the_unit_of_f(method, f_unit, scaled_gtol):
    fun = recording(in_units(bowl(np.full(1, 2.0), 1.0), f_unit=f_unit))
    result = cbbgpu.minimize(fun, [-1.0], jac=True, method=method, gtol=1e-6 * f_unit if scaled_gtol else None)
    assert (result.success, result.x[0]) == (True, pytest.approx(1, abs=1e-6))
    assert np.abs(fun.points).max() < 10


def test_limits_that_the_caller_sets_are_kept_in_any_units():
    fun, method = in_units(bowl(WEIGHTS, CENTRE), f_unit=1e-20), cbbgpu.ACBB(max_step=1e17)
    assert cbbgpu.minimize(fun, np.ones(7), jac=True, method=method, maxiter=9, history=True).history.step.max() == 1e17


@with_bounds
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}, {"gtol": 1.0}, {"rtol": 1e-9}])
def test_a_box_narrower_than_gtol(solver, options):
    centre = np.array([1.9e-7, 2e-7, 2.3e-7])
    result = solver.solve(bowl(np.full(3, 2e16), centre), np.full(3, 4e-7), bounds=(5e-8, 5e-7), **options)
    assert result.success
    np.testing.assert_allclose(result.x, centre, rtol=1e-8)


def well_beside_a_plateau(x):
    bell = np.exp(-x * x)
    return np.sum(np.exp(-x) / 100 - 5 * bell), -np.exp(-x) / 100 + 10 * x * bell


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}])
def test_success_is_never_above_an_earlier_point(side, method, options):
    result = side.solve(well_beside_a_plateau, [-4.0], method=method, history=True, **options)
    assert result.success
    assert result.fun <= result.history.fun.min() + 1e-9
    assert result.fun == pytest.approx(-4.99, abs=1e-3) or method != "acbb"


def test_with_no_best_point_to_go_back_to_it_says_so():
    result = cbbgpu.minimize(well_beside_a_plateau, [-4.0], jac=True, keep_best=False, history=True)
    assert (result.status, result.history.fun.min()) == (Status.ABOVE_BEST, pytest.approx(-4.97, abs=0.01))
    assert "keep_best=True" in result.message


@pytest.mark.parametrize(("size", "mean", "most"), [(8, 0, 21), (8, 30, 21), (70, 0, 6)])
def test_a_restart_from_its_own_answer_ends_at_once(solver, dtype, size, mean, most):
    """A small problem takes a probe or two for each variable."""
    random = np.random.default_rng(0)
    matrix = (mean + 30 * random.standard_normal((200, size))).astype(dtype)
    target = matrix @ random.uniform(1, 2, size).astype(dtype) + random.standard_normal(200).astype(dtype)

    def fun(x):
        return (matrix @ x - target) @ (matrix @ x - target) / 2, (matrix @ x - target) @ matrix

    first = solver.solve(fun, np.zeros(size, dtype))
    again = solver.solve(fun, first.x)
    assert (first.success, again.success) == (True, True)
    assert again.nfev <= most
    solution = np.linalg.lstsq(matrix.astype(float), target.astype(float))[0]
    np.testing.assert_allclose(again.x, solution, rtol=1e-3)


@acbb_alone_on_the_gpu
@pytest.mark.parametrize("widen", [False, True])
def test_an_objective_that_computes_in_float32(solver, widen):
    fun, solution, _ = least_squares(dtype="float32")

    def rounding(x):
        f, g = fun(x.astype("float32"))
        return (float(f), g.astype(float)) if widen else (f, g)

    single = solver.solve(fun, np.zeros(20, "float32"))
    double, strict = solver.solve(rounding, np.zeros(20)), solver.solve(rounding, np.zeros(20), gtol=1e-12)
    assert (double.success, strict.status) == (True, Status.PRECISION)
    assert double.nfev < 1.5 * single.nfev
    assert strict.nfev < 1000
    for result in (double, strict):
        assert "computes in float32" in result.message
        assert "use float64" not in result.message
        np.testing.assert_allclose(result.x, solution, atol=1e-4)


@pytest.mark.parametrize("noise", [1e-8, 1e-7])
@pytest.mark.parametrize("distance", [1, 1e-4])
def test_noise_in_f_with_an_exact_gradient(family, noise, distance):
    (fun, solution, _), random = least_squares(), np.random.default_rng(0)
    result = cbbgpu.minimize(
        lambda x: (fun(x)[0] * (1 + noise * random.uniform(-1, 1)), fun(x)[1]),
        solution + distance,
        jac=True,
        method=family,
    )
    assert result.success
    np.testing.assert_allclose(result.x, solution, atol=1e-6)


def separable(x):
    design = np.random.default_rng(0).standard_normal((40, 3))
    design *= np.sign(design.sum(axis=1, keepdims=True)) * (abs(design.sum(axis=1, keepdims=True)) > 0.5)
    design = design[design.any(axis=1)]
    return np.logaddexp(0, -design @ x).sum(), -scipy.special.expit(-design @ x) @ design


WITHOUT_A_SCALE = {
    "at zero": (bowl(WEIGHTS[:3]), 0),
    "singular": (lambda x: (np.sum(x**4), 4 * x**3), 0),
    "singular elsewhere": (lambda x: (np.sum((x - 5) ** 4), 4 * (x - 5) ** 3), 5),
    "separable": (separable, None),
    "a power law": (lambda x: (np.sum(1 / x), -1 / x**2), None),
}


@pytest.mark.parametrize("name", WITHOUT_A_SCALE)
@pytest.mark.parametrize("f_unit", [1, 1e-9])
def test_a_minimum_at_zero_a_singular_one_and_one_at_infinity(solver, name, f_unit):
    fun, solution = WITHOUT_A_SCALE[name]
    result = solver.solve(in_units(fun, f_unit=f_unit), np.array([1.0, 1.5, 2]), history=True)
    assert result.success
    assert result.nfev < 160
    assert result.history.fun[-1] == result.fun
    assert result.fun < 3e-3 * f_unit if solution is None else np.abs(result.x - solution).max() < 1e-4


def test_a_maximum_at_zero_is_not_taken_for_the_minimum_that_it_looks_like_from_afar(family):
    fun = in_units(lambda x: (np.sum((x * x - 1) ** 2), 4 * x * (x * x - 1)), f_unit=1e-30)
    result = cbbgpu.minimize(fun, [1e6, 2e6], jac=True, method=family)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-5)


def test_a_minimum_at_zero_that_rounding_blurs(family):
    fun, solution, _ = least_squares()
    result = cbbgpu.minimize(
        lambda x: (fun(x + solution)[0], fun(x + solution)[1]), np.ones(20), jac=True, method=family
    )
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-9)


@pytest.mark.parametrize("f_unit", [1, 1e-9])
def test_a_stall_at_a_kink_is_no_success(family, f_unit):
    fun = least_squares()[0]
    kinked = in_units(lambda x: (fun(x)[0] + 3 * np.abs(x).sum(), fun(x)[1] + 3 * np.sign(x)), f_unit=f_unit)
    stalled = cbbgpu.minimize(kinked, np.ones(20), jac=True, method=family, maxfun=3000)
    assert not stalled.success
    assert not cbbgpu.minimize(kinked, stalled.x, jac=True, method=family, maxfun=1000).success


def test_a_mean_over_millions_of_terms():
    centre = np.linspace(1, 2, 2_000_000)
    result = cbbgpu.minimize(
        lambda x: (np.mean(np.cosh(x - centre)), np.sinh(x - centre) / x.size), 0 * centre, jac=True
    )
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=1e-6)


@pytest.mark.parametrize("name", CATALOGUE)
@pytest.mark.parametrize("method", ["acbb", "abbmin", "lbfgs"])
def test_a_well_scaled_problem_costs_about_what_the_papers_test_does(name, method, dtype):
    problem = CATALOGUE[name].make(900, dtype=dtype)
    default, paper = (
        cbbgpu.minimize(problem.fun, problem.x0, problem.args, jac=True, method=method, **options)
        for options in ({}, PAPER[dtype])
    )
    assert default.success
    assert default.nfev <= 1.7 * paper.nfev + 6


def test_a_tolerance_that_is_given_is_taken_at_its_word():
    result = cbbgpu.minimize(in_units(bowl(WEIGHTS, CENTRE), 1e9), np.full(7, 5e9), jac=True, gtol=1e-6)
    assert (result.success, result.nfev) == (True, 1)


@pytest.mark.parametrize("precondition", [None, 1e6 * WEIGHTS, lambda g: 1e6 * WEIGHTS * g])
def test_first_step(family, precondition):
    fun = recording(bowl(WEIGHTS, CENTRE))
    cbbgpu.minimize(fun, np.ones(7), jac=True, method=family, first_step=1e-8, precondition=precondition, maxfun=2)
    expected = 1e-8 * (1 if precondition is None else 1e6 * WEIGHTS) * WEIGHTS * (CENTRE - 1)
    np.testing.assert_allclose(fun.points[1] - 1, expected, rtol=1e-6)


@pytest.mark.parametrize(("size", "length"), [(0, 1), (0.02, 1), (5000, 1), (1e-6, 5e-7), (1e12, 5e11)])
def test_the_default_first_step(size, length):
    fun = recording(bowl(WEIGHTS, CENTRE))
    cbbgpu.minimize(fun, np.full(7, float(size)), jac=True, maxfun=2)
    assert np.abs(fun.points[1] - size).max() == pytest.approx(length)


@pytest.mark.parametrize("size", [1e-8, 1e-17, 1e-29, 1e-300])
def test_a_start_that_is_tiny_by_chance(family, size):
    result = cbbgpu.minimize(bowl(WEIGHTS, CENTRE), np.full(7, size), jac=True, method=family)
    assert result.success
    assert result.nfev < 130
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)


@pytest.mark.parametrize("method", ["acbb", "lbfgs", "cg"])
@pytest.mark.parametrize("fun", [in_units(rosenbrock, f_unit=1e-9), exponential, well_beside_a_plateau])
def test_a_stop_inside_any_probe_is_resumed_to_the_same_bits(tmp_path, method, fun):
    x0 = [-4.0] if fun is well_beside_a_plateau else START
    unbroken, options = (
        cbbgpu.minimize(fun, x0, jac=True, method=method),
        {"checkpoint": tmp_path / "c", "resume": True},
    )
    for budget in range(1, unbroken.nfev):
        assert cbbgpu.minimize(fun, x0, jac=True, method=method, maxfun=budget, **options).nfev <= budget
    resumed = cbbgpu.minimize(fun, x0, jac=True, method=method, **options)
    assert (resumed.status, resumed.nfev, resumed.x.tolist()) == (unbroken.status, unbroken.nfev, unbroken.x.tolist())


@pytest.mark.parametrize("has_gradient", [True, False])
def test_through_scipy(has_gradient):
    fun = in_units(bowl(WEIGHTS, CENTRE), 1e9)
    jac = (lambda x: fun(x)[1]) if has_gradient else None
    result = scipy.optimize.minimize(lambda x: fun(x)[0], np.full(7, 5e9), jac=jac, method=cbbgpu.scipy_method)
    assert result.success
    np.testing.assert_allclose(result.x / 1e9, CENTRE, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_that_is_nothing_beside_the_answer_takes_the_first_step_of_zero_after_one_probe(method):
    fun = recording(lambda x: (np.sum(np.cosh(x - 3)), np.sinh(x - 3)))
    cbbgpu.minimize(fun, np.full(4, 1e-7), jac=True, method=method, maxiter=1)
    assert [x[0] for x in fun.points[1:3]] == pytest.approx([1.5e-7, 1], rel=1e-6)
