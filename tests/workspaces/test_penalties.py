"""L1, proximal operators and projections, against closed forms and scikit-learn."""

import numpy as np
import pyproximal
import pytest
import scipy.optimize
import scipy.special
from array_api_compat import array_namespace
from draws import Draw, on_a_ball, on_simplex
from functions import bowl, least_squares
from sides import every_solver_but, host_copy, with_bounds
from sklearn import datasets, linear_model, svm
from sklearn.metrics.pairwise import rbf_kernel

import cbbgpu

BB_METHODS = ["acbb", "abbmin", "bb", "cbb", "spg"]
CENTRE, CURVATURES = np.linspace(-3, 3, 14), np.linspace(1, 9, 14)


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


@every_solver_but("cg", "prp+")
@pytest.mark.parametrize("weight", [4.0, np.r_[0, np.linspace(1, 12, 13)]], ids=["scalar", "array"])
@pytest.mark.parametrize("bounds", [(None, None), (-1, np.linspace(0.5, 2, 14))], ids=["free", "bounded"])
def test_l1_has_its_closed_form_with_exact_zeros(any_solver, weight, bounds):
    fun, expected = bowl(CURVATURES, CENTRE), np.clip(soft(CENTRE, weight / CURVATURES), *bounds)
    result = any_solver.solve(fun, np.ones(14), penalty=cbbgpu.L1(weight), bounds=bounds)
    assert result.success
    np.testing.assert_array_equal(result.x == 0, expected == 0)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    assert result.fun == pytest.approx(fun(result.x)[0] + np.sum(weight * np.abs(result.x)), rel=1e-14)
    np.testing.assert_array_equal(result.jac, fun(result.x)[1])


@with_bounds
@pytest.mark.parametrize(("x_unit", "f_unit"), [(1, 1), (1e-5, 1e4), (1e5, 1e-4)])
def test_l1_in_any_units_with_a_preconditioner(solver, dtype, x_unit, f_unit):
    fun = bowl(CURVATURES * f_unit / x_unit**2, (CENTRE * x_unit).astype(dtype))
    options = {"penalty": cbbgpu.L1(4 * f_unit / x_unit), "precondition": CURVATURES**-0.5}
    result = solver.solve(fun, np.zeros(14, dtype), **options)
    assert result.success
    np.testing.assert_allclose(result.x / x_unit, soft(CENTRE, 4 / CURVATURES), atol=2e-4)


@pytest.mark.parametrize("method", [*BB_METHODS, "lbfgs", cbbgpu.LBFGS(pairs=1)])
@pytest.mark.parametrize("shape", [(60, 20), (30, 80)])
def test_the_lasso_is_scikit_learns(method, shape):
    fun, _, (matrix, target) = least_squares(shape=shape)
    theirs = linear_model.Lasso(3 / shape[0], fit_intercept=False, tol=1e-14, max_iter=10**6).fit(matrix, target).coef_
    result = cbbgpu.minimize(fun, np.zeros(shape[1]), jac=True, penalty=cbbgpu.L1(3), method=method)
    assert result.success
    assert result.fun == pytest.approx(fun(theirs)[0] + 3 * np.abs(theirs).sum(), rel=1e-8)
    np.testing.assert_array_equal(result.x == 0, theirs == 0)


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
def test_l1_logistic_regression_is_scikit_learns(method):
    design, labels = datasets.load_breast_cancer(return_X_y=True)
    design = (design - design.mean(axis=0)) / design.std(axis=0)

    def fun(w):
        scores = design @ w
        return np.sum(np.logaddexp(0, scores) - labels * scores), (scipy.special.expit(scores) - labels) @ design

    model = linear_model.LogisticRegression(C=0.2, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-9)
    theirs = model.set_params(max_iter=1000, random_state=0).fit(design, labels).coef_[0]
    result = cbbgpu.minimize(fun, np.zeros(30), jac=True, penalty=cbbgpu.L1(5), method=method)
    assert result.success
    assert result.fun == pytest.approx(fun(theirs)[0] + 5 * np.abs(theirs).sum(), rel=1e-8)


def test_a_weight_that_zeroes_everything(family):
    options = {"jac": True, "penalty": cbbgpu.L1(1e3), "method": family}
    if family in ("cg", "prp+"):
        with pytest.raises(ValueError, match="takes no penalty"):
            cbbgpu.minimize(pytest.fail, np.ones(3), **options)
    else:
        result = cbbgpu.minimize(least_squares()[0], np.ones(20), **options)
        assert (result.success, result.x.any()) == (True, False)


@pytest.mark.parametrize("method", ["acbb", "abbmin"])
def test_the_dual_of_an_svm_is_scikit_learns(method):
    points, classes = datasets.make_moons(80, noise=0.3, random_state=0)
    signs = 2.0 * classes - 1
    matrix = rbf_kernel(points, gamma=2) * np.outer(signs, signs)

    def project(v):
        excess = lambda shift: signs @ np.clip(v - shift * signs, 0, 1)  # noqa: E731
        reach = np.abs(v).max() + 1
        return np.clip(v - scipy.optimize.brentq(excess, -reach, reach, xtol=1e-16) * signs, 0, 1)

    def fun(a):
        return a @ matrix @ a / 2 - a.sum(), matrix @ a - 1

    model, theirs = svm.SVC(gamma=2, tol=1e-10).fit(points, signs), np.zeros(80)
    theirs[model.support_] = np.abs(model.dual_coef_[0])
    result = cbbgpu.minimize(fun, np.zeros(80), jac=True, project=project, method=method)
    assert result.success
    assert result.fun == pytest.approx(fun(theirs)[0], rel=1e-8)


@pytest.mark.parametrize("method", BB_METHODS)
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_the_nearest_point_of_a_simplex_in_any_units(method, unit):
    centre = CENTRE / 6
    options = {"jac": True, "method": method, "project": lambda v: unit * on_simplex(v / unit)}
    result = cbbgpu.minimize(bowl(np.ones(14), unit * centre), np.zeros(14), **options)
    assert result.success
    np.testing.assert_allclose(result.x / unit, on_simplex(centre), atol=1e-9)


def into_ball(v):
    xp = array_namespace(v)
    length = xp.sqrt(xp.sum(v * v))
    return v / xp.maximum(length, xp.ones_like(length))


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (bowl(np.ones(14), CENTRE), CENTRE / np.linalg.norm(CENTRE)),
        (lambda x: (CENTRE @ x, CENTRE.astype(x.dtype)), -CENTRE / np.linalg.norm(CENTRE)),
        (bowl(CURVATURES, 0.01), 0.01),
        (bowl(CURVATURES), 0),
    ],
    ids=["outside", "linear", "inside", "at zero"],
)
def test_a_ball(any_side, dtype, fun, expected):
    result = any_side.solve(fun, np.full(14, 5, dtype), project=into_ball)
    assert result.success
    assert result.nfev < 100
    np.testing.assert_allclose(result.x, expected, atol=1e-6 if dtype == "float64" else 1e-3)


def test_a_linear_f_on_a_simplex_ends_at_a_vertex_and_a_restart_stays():
    options = {"jac": True, "project": on_simplex}
    result = cbbgpu.minimize(lambda x: (CENTRE @ x, CENTRE), np.ones(14), **options)
    assert (result.success, result.fun) == (True, pytest.approx(-3))
    assert cbbgpu.minimize(lambda x: (CENTRE @ x, CENTRE), result.x, **options).nfev == 1


@pytest.mark.parametrize("options", [{"project": into_ball}, {"penalty": pyproximal.EuclideanBall(0, 1)}])
def test_landing_exactly_on_a_minimiser_inside_the_set(options):
    result = cbbgpu.minimize(bowl(np.ones(3), np.array([0.5, 0.3, 0.2])), np.zeros(3), jac=True, **options)
    assert (result.success, result.fun) == (True, 0)
    assert result.nfev <= 4


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_a_term_that_is_constant_on_the_set_costs_next_to_nothing(side, size):
    fun, project = bowl(CURVATURES, CENTRE / 20), lambda v: side.array(on_simplex(host_copy(v)))
    plain = side.solve(fun, np.zeros(14), project=project)
    tilted = side.solve(lambda x: (fun(x)[0] + size * x.sum(), fun(x)[1] + size), np.zeros(14), project=project)
    assert tilted.success
    assert tilted.nfev < 1.5 * plain.nfev
    np.testing.assert_allclose(tilted.x, plain.x, atol=1e-6)
    assert tilted.x.sum() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("f_unit", [1e-12, 1, 1e6])
def test_a_restart_on_a_small_ball_in_float32(f_unit):
    for seed in range(20):
        draw = Draw(seed, "float32", [on_a_ball])
        draw.x_unit, draw.f_unit, draw.x0 = 1e-6, f_unit, 0 * draw.x0
        again = cbbgpu.minimize(draw.fun, cbbgpu.minimize(draw.fun, draw.x0, **draw.options).x, **draw.options)
        assert again.success, draw
        assert draw.error(again.x) < 1e-3


@with_bounds
def test_a_weak_penalty_still_chooses_among_the_solutions(solver, dtype):
    """In float32 it is lost in rounding, and then there is no success."""
    row = np.array([1, 2], dtype)
    fun = lambda x: ((row @ x - 2) ** 2 / 2, (row @ x - 2) * row)  # noqa: E731
    result = solver.solve(fun, np.zeros(2, dtype), penalty=cbbgpu.L1(1e-7), maxfun=800 if dtype == "float64" else 60)
    assert result.success or dtype == "float32"
    assert not result.success or result.x == pytest.approx([0, 1], abs=1e-6)


def test_so_does_a_weak_penalty_of_the_callers_own():
    row = np.array([1.0, 2])
    fun = lambda x: ((row @ x - 2) ** 2 / 2, (row @ x - 2) * row)  # noqa: E731
    result = cbbgpu.minimize(fun, np.zeros(2), jac=True, penalty=pyproximal.L1(1e-7))
    assert (result.success, result.x) == (True, pytest.approx([0, 1], abs=1e-6))


class Broken(pyproximal.L1):
    def prox(self, v, step):
        return v * np.nan


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"project": lambda v: v * np.nan}, "project"),
        ({"project": lambda v: v if v.min() >= 0 else v * np.nan}, "project"),
        ({"penalty": Broken()}, "penalty.prox"),
    ],
)
def test_a_prox_that_returns_nan_is_named(options, name):
    result = cbbgpu.minimize(bowl(CURVATURES, CENTRE), np.zeros(14), jac=True, **options)
    assert not result.success
    assert result.message.startswith(f"{name} returned NaN")


def test_a_step_too_short_to_move_x_is_no_success():
    options = {"project": into_ball, "first_step": 1e-25, "maxiter": 2, "gtol": 1e-6}
    assert not cbbgpu.minimize(bowl(CURVATURES, CENTRE), np.full(14, 0.1), jac=True, **options).success


OPERATORS = {
    "L1": (pyproximal.L1(sigma=np.full(14, 0.7)), soft(CENTRE, 0.7), 0.7 * np.abs(soft(CENTRE, 0.7)).sum()),
    "L2": (pyproximal.L2(sigma=3.0), CENTRE / 4, 1.5 * CENTRE @ CENTRE / 16),
    "box": (pyproximal.Box(-1, 2), np.clip(CENTRE, -1, 2), 0),
    "ball": (pyproximal.EuclideanBall(0, 1), CENTRE / np.linalg.norm(CENTRE), 0),
    "simplex": (pyproximal.Simplex(14, 1, xtol=1e-14), on_simplex(CENTRE), 0),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("shape", [(14,), (2, 7)])
def test_pyproximals_operators_work_as_they_are(name, shape):
    (penalty, expected, h), fun = OPERATORS[name], bowl(np.ones(shape), CENTRE.reshape(shape))
    result = cbbgpu.minimize(fun, np.full(shape, 9.0), jac=True, penalty=penalty)
    assert result.success
    np.testing.assert_allclose(result.x.ravel(), expected, atol=1e-7)
    assert result.fun == pytest.approx(fun(expected.reshape(shape))[0] + h, rel=1e-8)


class Modulus:
    """The L1 norm of complex numbers, in any array library."""

    def __call__(self, x):
        return 0.5 * array_namespace(x).sum(abs(x))

    def prox(self, v, step):
        xp = array_namespace(v)
        return v * xp.where(abs(v) > step / 2, 1 - step / 2 / (abs(v) + 1e-300), xp.zeros_like(abs(v)))


def test_a_penalty_of_the_callers_own_on_complex_x(any_side):
    centre = CENTRE * np.exp(1j * CENTRE)
    fun = lambda x: (np.sum(CURVATURES * abs(x - centre) ** 2) / 2, CURVATURES * (x - centre))  # noqa: E731
    result = any_side.solve(fun, np.zeros(14, complex), penalty=Modulus())
    assert result.success
    np.testing.assert_allclose(result.x, soft(CENTRE, 0.5 / CURVATURES) * np.exp(1j * CENTRE), atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"penalty": cbbgpu.L1(1)}, {"penalty": cbbgpu.L1(1), "method": "lbfgs"}, {"project": into_ball}]
)
def test_budgets_and_checkpoints(side, tmp_path, options):
    fun, saved = least_squares()[0], {"checkpoint": tmp_path / "c", "resume": True}
    unbroken = side.solve(fun, np.ones(20), **options)
    for budget in range(2, 14, 3):
        assert not side.solve(fun, np.ones(20), maxfun=budget, **saved, **options).success
    with pytest.raises(ValueError, match="written with penalty"):
        side.solve(fun, np.ones(20), **saved, method=options.get("method", "acbb"))
    resumed = side.solve(fun, np.ones(20), **saved, **options)
    assert (resumed.nfev, resumed.x.tolist()) == (unbroken.nfev, unbroken.x.tolist())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": 0.1}, r"penalty must be cbbgpu\.L1"),
        ({"penalty": cbbgpu.L1([1, -1, 1])}, ">= 0.*index 1"),
        ({"penalty": cbbgpu.L1(np.ones(4))}, r"shape \(4,\)"),
        ({"penalty": cbbgpu.L1(1), "x0": np.ones(3, complex)}, "real x0"),
        ({"penalty": cbbgpu.L1(1), "precondition": abs}, "callable precondition cannot be combined with a penalty"),
        ({"penalty": cbbgpu.L1(1), "project": abs}, "cannot be combined"),
        ({"project": abs, "bounds": (0, 1)}, "cannot be combined with bounds"),
        ({"project": abs, "precondition": 2.0}, "cannot be combined with precondition"),
        ({"project": abs, "method": "lbfgs"}, 'use method="acbb"'),
        ({"project": lambda v: v[:2]}, r"result of project has shape \(2,\)"),
        ({"project": 3}, "project must be callable"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cbbgpu.minimize(**{"fun": bowl(np.ones(3)), "x0": np.ones(3), "jac": True, **options})


@pytest.mark.parametrize("weight", [-1, np.inf, np.nan, "1"])
def test_a_bad_weight(weight):
    with pytest.raises((ValueError, TypeError), match="weight must be"):
        cbbgpu.L1(weight)


def test_plain_abs_is_pointed_to_penalty(family):
    fun = least_squares()[0]
    kinked = lambda x: (fun(x)[0] + 3 * np.abs(x).sum(), fun(x)[1] + 3 * np.sign(x))  # noqa: E731
    assert "penalty=" in cbbgpu.minimize(kinked, np.ones(20), jac=True, method=family).message


@pytest.mark.gpu
@pytest.mark.parametrize(("method", "waits"), [("acbb", 1), ("lbfgs", 2)])
def test_l1_adds_no_wait_and_no_transfer(softgpu, method, waits):
    problem = cbbgpu.problems.quadratic(3000, condition=1e5)
    options = {"jac": True, "backend": "cupy", "penalty": cbbgpu.L1(0.5), "method": method, "gtol": 0}
    tallies = []
    for maxiter in (3, 5, 25):
        softgpu.reset()
        result = cbbgpu.minimize(problem.fun, problem.x0, problem.args, maxiter=maxiter, keep_best=False, **options)
        tallies.append([result.nfev, *(softgpu.counters()[name] for name in ("syncs", "d2h_bytes", "h2d_bytes"))])
    evaluations, syncs, *transfers = np.diff(tallies, axis=0)[-1]
    assert (syncs <= waits * evaluations, transfers) == (True, [0, 0])
