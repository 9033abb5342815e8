"""`precondition=cbbgpu.Grid()`, from the outside."""

import json
import os
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
import scipy.special
from commands import output
from fields import Membrane
from functions import START, recording, rosenbrock
from sides import Side, every_solver_but

import cbbgpu
from cbbgpu import Grid, Status
from cbbgpu._nests.structure import mapped

BOTH = pytest.mark.parametrize("method", ["acbb", "lbfgs"])


def solve(fun, x0, **options):
    return cbbgpu.minimize(fun, x0, jac=True, **{"method": "lbfgs", "precondition": Grid()} | options)


def found_edges(fun, x0, folder, **options):
    solve(fun, x0, maxiter=1, checkpoint=folder / "saved", **options)
    with np.load(folder / "saved") as saved:
        (edges,) = json.loads(saved["header"].item())["state"]["grid_edges"]
    return [[("periodic", "free", "fixed")[edge] for edge in ends] for ends in edges]


@every_solver_but("cg", "prp+", "jax-portable-lbfgs")
def test_every_solver_finds_a_membrane(any_solver, dtype):
    membrane = Membrane((17, 20))
    result = any_solver.solve(membrane, np.zeros(membrane.shape, dtype), precondition=Grid())
    assert result.success
    assert result.nfev < (100 if any_solver.method == "acbb" else 45)
    np.testing.assert_allclose(result.x, membrane.solution, atol=1e-5 if dtype == "float64" else 2e-3)


@pytest.mark.parametrize("edges", ["fixed", "free", "periodic"])
@pytest.mark.parametrize("shapes", [[(100,), (10_001,)], [(32, 32), (129, 200)], [(16, 16, 16), (40, 33, 50)]])
def test_evaluations_do_not_grow_with_the_grid(edges, shapes):
    membranes = [Membrane(shape, [edges] * len(shape)) for shape in shapes]
    coarse, fine = (solve(each, np.zeros(each.shape), rtol=1e-6) for each in membranes)
    assert (coarse.success, fine.success) == (True, True)
    assert fine.nfev < min(2 * coarse.nfev, 60)


@pytest.mark.parametrize("method", ["acbb", "abbmin", "bb", "cbb", "spg", cbbgpu.LBFGS(pairs=1, diagonal=False)])
def test_it_serves_each_method(method):
    membrane = Membrane((100, 100))
    grid, plain = (solve(membrane, np.zeros((100, 100)), method=method, precondition=p) for p in (Grid(), None))
    assert grid.success
    assert grid.nfev < plain.nfev / 4
    np.testing.assert_allclose(grid.x, membrane.solution, atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "edges", "grid"),
    [
        ((3, 40, 30), [None, "fixed", "periodic"], Grid()),
        ((40, 30, 2), ["free", "fixed", None], Grid()),
        ((30, 3, 41), ["periodic", None, "free"], Grid()),
        ((16, 16, 17, 16), ["free", "fixed", "periodic", "free"], Grid()),
        ((20, 200), [None, "fixed"], Grid(axes=-1)),
    ],
)
def test_the_axes_and_their_edges_are_found(tmp_path, dtype, shape, edges, grid):
    membrane = Membrane(shape, edges)
    for x0 in (np.zeros(shape, dtype), 300 + np.random.default_rng(0).random(shape).astype(dtype)):
        assert found_edges(membrane, x0, tmp_path, precondition=grid) == [[ends] * 2 for ends in edges if ends]
    assert solve(membrane, np.zeros(shape, dtype), precondition=grid, rtol=1e-3, maxfun=30).success


def test_an_edge_may_be_fixed_by_bounds_or_by_a_gradient_of_0(tmp_path):
    membrane, x0 = Membrane((40, 40), ["free", "free"]), np.zeros((40, 40))
    is_free = np.arange(40)[:, None] > 0 * x0
    limit = np.where(is_free, np.inf, 0)
    assert found_edges(membrane, x0, tmp_path, bounds=(-limit, limit)) == [["fixed", "free"], ["free", "free"]]
    assert found_edges(lambda x: (membrane(x)[0], membrane(x)[1] * is_free), x0, tmp_path)[0] == ["fixed", "free"]


@BOTH
def test_an_obstacle(side, method):
    membrane = Membrane((16, 18))
    ceiling = 0.3 + np.linspace(0, 0.3, 18) + np.zeros((16, 1))
    root = np.linalg.cholesky(membrane.matrix.toarray()).T
    gaps = scipy.optimize.nnls(root, root @ (ceiling - membrane.solution).ravel())[0].reshape(16, 18)
    fun = recording(membrane)
    result = side.solve(fun, np.zeros((16, 18)), precondition=Grid(), bounds=(None, ceiling), method=method)
    assert result.success
    assert 0 < np.count_nonzero(gaps) < gaps.size
    assert np.all(np.array(fun.points) <= ceiling)
    np.testing.assert_allclose(result.x, ceiling - gaps, atol=1e-5)


@BOTH
@pytest.mark.parametrize("bounds", [None, (0, 5)])
def test_what_f_ignores_does_not_move(side, method, bounds):
    membrane = Membrane((20, 20))
    is_used = np.hypot(*np.mgrid[-10:10, -10:10]) < 8
    x0 = np.where(is_used, 0, np.random.default_rng(0).choice([0, 1.5, 5], (20, 20)))

    def fun(x):
        f, g = membrane(is_used * x)
        return f, is_used * g

    result = side.solve(fun, x0, precondition=Grid(), method=method, bounds=bounds)
    assert result.success
    assert np.array_equal(result.x[~is_used], x0[~is_used])


@every_solver_but("cg", "prp+", "jax-portable-lbfgs")
def test_a_fine_string_in_float32_is_not_taken_for_solved(any_solver):
    """From a smooth start its gradient is lost in the rounding of x. The least f is that of a parabola."""
    n = 5000
    t = np.arange(1, n + 1) / (n + 1)

    def fun(x):
        slopes = np.diff(x.astype(float), prepend=0, append=0)
        return n * slopes @ slopes / 2 - x.sum(dtype=float) / n, (-n * np.diff(slopes) - 1 / n).astype(x.dtype)

    least = fun(t * (1 - t) / 2 * (1 + 1 / n) ** 2)[0]
    result = any_solver.solve(fun, np.sin(np.pi * t).astype("float32"), precondition=Grid(), maxfun=60)
    assert result.fun - least < 1e-3 * abs(least) or not result.success
    assert result.fun < least / 2


@BOTH
@pytest.mark.parametrize("n", [10_000, 100_000])
def test_a_stiff_spline_is_not_taken_for_solved(method, n):
    """The sine is an upper bound on the least f, and the mean lies far above it."""
    curve = 5 + np.sin(6 * np.arange(n) / n)
    data = curve + 0.1 * np.random.default_rng(0).standard_normal(n)

    def fun(x):
        bends = 1e-5 * n**4 * np.diff(x, 2)
        return ((x - data) @ (x - data) + bends @ np.diff(x, 2)) / 2, x - data + np.diff(np.pad(bends, 2), 2)

    result = solve(fun, np.full(n, data.mean()), method=method, maxfun=100)
    assert result.fun < (fun(curve)[0] if result.success else 0.9 * fun(np.full(n, data.mean()))[0])


def test_a_gradient_of_0_at_first_holds_nothing():
    """A membrane that is driven from one edge."""
    membrane = Membrane((150, 150))
    membrane.load = np.repeat(np.arange(150) == 0, 150) * 1.0
    result = solve(membrane, np.zeros((150, 150)), rtol=1e-7)
    assert result.nfev < 40
    np.testing.assert_allclose(result.x, membrane.solution, atol=1e-4)


@BOTH
def test_variables_that_come_into_play_later_are_solved(method):
    membrane = Membrane((20, 20))

    def fun(x):
        """The second field counts only once the first has risen."""
        f, g = membrane(x[0])
        weight, error = np.maximum(x[0].mean() - 0.1, 0), x[1] - 1
        misfit = np.mean(error**2)
        return f + weight**2 * misfit, np.stack([g + 2 * weight * misfit / 400, 2 * weight**2 * error / 400])

    result = solve(fun, np.zeros((2, 20, 20)), method=method)
    assert result.success
    np.testing.assert_allclose(result.x[1], 1, atol=1e-3)


@pytest.mark.parametrize("kind", ["complex64", "complex128"])
def test_complex_x(side, kind):
    membrane = Membrane((20, 16))
    membrane.load = membrane.load + 2j * membrane.load[::-1]
    result = side.solve(membrane, np.zeros((20, 16), kind), precondition=Grid(), method="lbfgs")
    assert result.success
    assert result.nfev < 45
    np.testing.assert_allclose(result.x, membrane.solution, atol=3e-3)


def in_units(units):
    """Two membranes, and two numbers that follow the first one's mean."""
    first, second = Membrane((40, 40)), Membrane((300,), ["free"], seed=1)

    def fun(x):
        (f, by_u), (more, by_v) = first(x["u"] / units["u"]), second(x["v"] / units["v"])
        errors = x["gains"] / units["gains"] - np.mean(x["u"]) / units["u"] - 1
        gradients = {"u": by_u - errors.sum() / 1600, "v": by_v, "gains": errors}
        return f + more + errors @ errors / 2, {name: gradients[name] / units[name] for name in x}

    solution = {"u": first.solution, "v": second.solution, "gains": np.full(2, first.solution.mean() + 1)}
    return fun, solution, second


@BOTH
@pytest.mark.parametrize("start", [0, 1])
def test_leaves_in_other_units(method, start):
    """Without Grid, L-BFGS takes 500 evaluations or more, and ACBB over 4,000."""
    for v, gains in ((1, 1), (1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)):
        units = {"u": 1, "v": v, "gains": gains}
        fun, solution, _ = in_units(units)
        result = solve(fun, {name: start * units[name] + 0 * each for name, each in solution.items()}, method=method)
        assert result.success
        assert result.nfev < (100 if method == "lbfgs" else 1500)
        for name, each in solution.items():
            np.testing.assert_allclose(result.x[name] / units[name], each, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("start", [0, 1])
def test_channels_in_other_units_cost_little(dtype, unit, start):
    membrane, units = Membrane((50, 50, 2), ["fixed", "free", None]), np.array([1, unit])

    def fun(x):
        f, g = membrane(x / units)
        return f, (g / units).astype(dtype)

    result = solve(fun, (start * units * np.ones((50, 50, 1))).astype(dtype))
    assert result.success
    assert result.nfev < 100
    np.testing.assert_allclose(result.x / units, membrane.solution, atol=1e-2)


@BOTH
@pytest.mark.parametrize("name", ["numpy-portable", "numpy-fused", "torch-fused"])
def test_it_may_stand_for_one_leaf_beside_a_callable_and_a_diagonal(name, method):
    side = Side(name)
    fun, solution, second = in_units({"u": 1, "v": 1, "gains": 1e3})
    factors = scipy.sparse.linalg.splu(second.matrix.tocsc())

    def there(x):
        f, g = fun(mapped(np.array, mapped(cbbgpu._backends.to_numpy, x)))
        return f, mapped(side.array, g)

    precondition = {"u": Grid(), "v": lambda g: side.array(factors.solve(np.asarray(g))), "gains": 1e6}
    x0 = {name: side.array(0 * each) for name, each in solution.items()}
    result = solve(there, x0, precondition=precondition, method=method, kernels=side.kernels).to_numpy()
    assert result.success
    assert result.nfev < (80 if method == "lbfgs" else 250)
    np.testing.assert_allclose(result.x["u"], solution["u"], atol=1e-4)


@BOTH
def test_under_a_constraint(method):
    membrane = Membrane((100, 100))
    response = scipy.sparse.linalg.spsolve(membrane.matrix.tocsc(), np.ones(10_000)).reshape(100, 100)
    solution = membrane.solution + (0.1 - membrane.solution.mean()) * response / response.mean()
    options = {"method": method, "constraints": scipy.optimize.LinearConstraint(np.full((1, 10_000), 1e-4), 0.1, 0.1)}
    grid, plain = (solve(membrane, np.zeros((100, 100)), precondition=p, **options) for p in (Grid(), None))
    assert grid.success
    assert grid.nfev < plain.nfev * (0.5 if method == "lbfgs" else 1)
    np.testing.assert_allclose(grid.x, solution, atol=1e-5)


@BOTH
@pytest.mark.parametrize("budget", ["maxiter", "maxfun"])
def test_a_run_in_many_pieces_has_the_bits_of_an_unbroken_one(side, tmp_path, method, budget):
    membrane = Membrane((70,))
    membrane.matrix = membrane.matrix * np.outer(*[np.arange(70) < 60] * 2)
    membrane.load[60:] = 0
    options = {"method": method, "precondition": Grid(), "bounds": (None, 0.7)}
    saved = {"checkpoint": tmp_path / "saved", "resume": True}
    for limit in (1, 2, 3, 8, 19):
        assert (
            side.solve(membrane, np.zeros(70), **{budget: limit}, **options, **saved).nfev <= limit
            or budget == "maxiter"
        )
    resumed, unbroken = (side.solve(membrane, np.zeros(70), maxiter=30, **options, **more) for more in (saved, {}))
    assert (resumed.x.tobytes(), resumed.nfev) == (unbroken.x.tobytes(), unbroken.nfev)


@pytest.mark.parametrize("other", [Grid(axes=0), np.ones((20, 20)), lambda g: g])
def test_another_preconditioner_is_refused_on_resuming(tmp_path, other):
    options = {"checkpoint": tmp_path / "saved", "resume": True, "maxiter": 2}
    solve(Membrane((20, 20)), np.zeros((20, 20)), **options)
    with pytest.raises(ValueError, match=r"written with operator = Grid on the axes \[\[0, 1\]\]"):
        solve(Membrane((20, 20)), np.zeros((20, 20)), precondition=other, **options)


@BOTH
def test_a_power_of_two_in_f_changes_no_bit(method):
    membrane = Membrane((30, 30))
    scaled = solve(lambda x: tuple(2.0**-200 * each for each in membrane(x)), np.zeros((30, 30)), method=method)
    np.testing.assert_array_equal(scaled.x, solve(membrane, np.zeros((30, 30)), method=method).x)


def test_the_bits_do_not_depend_on_the_threads():
    script = """
import hashlib, cbbgpu
problem = cbbgpu.problems.pde(600_000)
options = {"jac": "inplace", "method": "lbfgs", "precondition": cbbgpu.Grid(), "maxiter": 8}
print(hashlib.sha256(cbbgpu.minimize(problem.inplace, problem.x0, problem.args, **options).x).hexdigest())
"""
    unlimited = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert len({output("-c", script, env=unlimited | {"NUMBA_NUM_THREADS": threads}) for threads in ("1", "3")}) == 1


@BOTH
def test_trials_that_are_not_finite_teach_nothing(side, method):
    membrane, calls = Membrane((70,)), iter(range(999))

    def fun(x):
        f, g = membrane(x)
        return (f, g * np.nan) if next(calls) in (1, 4, 9) else (f, g)

    result = side.solve(fun, np.zeros(70), precondition=Grid(), method=method)
    assert result.success
    np.testing.assert_allclose(result.x, membrane.solution, atol=1e-4)


@BOTH
@pytest.mark.parametrize("x0", [START, np.ones((4, 15)).ravel(), np.zeros(0)])
def test_without_a_long_axis_it_changes_nothing(method, x0):
    grid, plain = (solve(rosenbrock, x0 / 2, method=method, precondition=p) for p in (Grid(), None))
    assert (grid.x.tobytes(), grid.nfev) == (plain.x.tobytes(), plain.nfev)


def test_a_regression_in_many_units_costs_no_more():
    random = np.random.default_rng(0)
    features = random.standard_normal((300, 100)) * 10 ** random.uniform(-2, 2, 100)
    labels = random.random(300) < 0.5

    def fun(x):
        scores = features @ x
        return np.sum(np.logaddexp(0, scores) - labels * scores), features.T @ (scipy.special.expit(scores) - labels)

    grid, plain = (solve(fun, np.zeros(100), precondition=p) for p in (Grid(), None))
    assert grid.success
    assert grid.nfev < 1.3 * plain.nfev


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "cg"}, r"Grid\(\) cannot serve method 'cg'"),
        ({"penalty": cbbgpu.L1(1)}, r"Grid\(\) cannot be combined with a penalty"),
        ({"project": abs, "method": "acbb"}, r"Grid\(\) cannot be combined with a penalty or a projection"),
        ({"precondition": Grid(2)}, r"axes \(2,\) are not different axes of x0, whose shape is \(20, 20\)"),
        ({"precondition": Grid((1, -1))}, "not different axes"),
        ({"precondition": Grid}, "with the brackets"),
        ({"x0": {"u": np.ones((20, 20)), "a": 1.0}, "precondition": Grid(0)}, r"x0\['a'\].*pass a nest"),
        ({"x0": np.broadcast_to(0.0, (10**6, 10**6))}, r"for 15\.6\d vectors"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError, MemoryError), match=words):
        solve(pytest.fail, **{"x0": np.zeros((20, 20))} | options)


@pytest.mark.parametrize("axes", [(), range(5), range(10**9), 1.0, "ab", (True,), [(0, 1)]])
def test_axes_that_are_none_are_refused(axes):
    with pytest.raises((ValueError, TypeError), match="axes"):
        Grid(axes)


def test_it_is_a_value():
    assert pickle.loads(pickle.dumps(Grid(np.array([1, 0])))) == Grid(axes=[1, 0]) != Grid()


def test_a_solve_that_spends_its_budget_on_a_grid_names_it():
    def message(shape, **options):
        result = solve(Membrane(shape), np.zeros(shape), maxfun=4, **{"precondition": None} | options)
        assert result.status == Status.MAXFUN
        return result.message

    assert "cbbgpu.Grid()" in message((30, 30))
    others = message((8, 7)), message((30, 30), precondition=Grid()), message((30, 30), penalty=cbbgpu.L1(1e-9))
    assert not any("Grid" in each for each in others)


@pytest.mark.parametrize("is_masked", [False, True])
def test_it_takes_under_three_vectors_and_a_mask(dtype, is_masked):
    def fun(x, out):
        np.multiply(curvatures, x, out)
        np.subtract(out, load, out)
        return float(np.vdot(x, out) - np.vdot(x, load)) / 2

    load = np.ones((1000, 1000), dtype)
    load[: 100 * is_masked] = 0
    curvatures = load * np.random.default_rng(0).uniform(1, 99, load.shape).astype(dtype)
    peaks = []
    for precondition in (None, Grid()) * 2:  # the first two compile
        tracemalloc.start()
        cbbgpu.minimize(fun, np.broadcast_to(load[0, 0] * 0, load.shape), jac="inplace", method="lbfgs", maxiter=99,
                        precondition=precondition)  # fmt: skip
        peaks.append(tracemalloc.get_traced_memory()[1] / load.nbytes)
        tracemalloc.stop()
    assert peaks[3] - peaks[2] < 3 + is_masked * 4 / load.itemsize


@pytest.mark.gpu
@BOTH
def test_it_adds_no_wait_and_few_launches(softgpu, method):
    problem = cbbgpu.problems.pde(150**2)

    def counts(precondition):
        """For each evaluation, from the difference between two runs."""
        tallies = []
        for maxiter in (3, 12):
            softgpu.reset()
            options = {"method": method, "precondition": precondition, "backend": "cupy", "gtol": 0, "maxiter": maxiter}
            options["keep_best"] = False  # going back to a best point adds a wait to one run alone
            evaluations = cbbgpu.minimize(problem.inplace, problem.x0, problem.args, jac="inplace", **options).nfev
            tallies.append(softgpu.counters() | {"evaluations": evaluations})
        short, long = tallies
        return {name: (long[name] - short[name]) / (long["evaluations"] - short["evaluations"]) for name in long}

    counts(Grid())
    grid, plain = counts(Grid()), counts(None)
    assert grid["syncs"] <= (2 if method == "lbfgs" else 1)
    assert grid["d2h_copies"] == grid["h2d_bytes"] == 0
    assert grid["launches"] <= plain["launches"] + 16
