"""`scipy_lbfgsb` and `fmin_l_bfgs_b` beside SciPy's own. A benchmark runs SciPy's tests on them too."""

import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from functions import START, bowl, least_squares, recording, rosenbrock
from scipy.optimize import rosen, rosen_der

import cbbgpu

ours, theirs = (partial(scipy.optimize.minimize, method=method) for method in (cbbgpu.scipy_lbfgsb, "L-BFGS-B"))
both_methods = pytest.mark.parametrize("method", [cbbgpu.scipy_lbfgsb, cbbgpu.scipy_method])


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"jac": None, "bounds": [(None, 0.5), (0, None)]},
        {"tol": 1e-2},
        {"options": {"ftol": 0, "maxcor": 3}},
        {"options": {"gtol": 0, "ftol": 1e-12}},
        {"options": {"maxiter": 3.1}},
        {"options": {"maxfun": 5}},
        {"options": {"maxls": 1}},
        {"jac": None, "options": {"maxfun": 2}},
    ],
)
def test_the_same_fields_and_status(keywords):
    fun, keywords = recording(rosen), {"jac": rosen_der, **keywords}
    got, expected = ours(fun, START.astype("float32"), **keywords), theirs(rosen, START, **keywords)
    assert set(got) == set(expected)
    assert (got.status, got.success, got.nfev, got.x.dtype) == (
        expected.status,
        expected.success,
        len(fun.points),
        float,
    )
    assert got.fun == rosen(got.x)
    if got.status == 1:
        assert got.message == expected.message
    elif got.success and "tol" not in keywords:
        assert got.fun <= expected.fun + 1e-9


def test_the_message_says_which_test_held():
    assert "PGTOL" in ours(rosenbrock, START, jac=True, options={"ftol": 0}).message
    assert "REDUCTION OF F" in ours(rosenbrock, START, jac=True, options={"gtol": 0}).message


def test_the_signatures_are_scipys():
    mine, scipys = (inspect.signature(f).parameters for f in (cbbgpu.fmin_l_bfgs_b, scipy.optimize.fmin_l_bfgs_b))
    assert list(mine) == [*scipys, "backend"]
    assert all(mine[name].default == scipys[name].default for name in scipys if name not in ("iprint", "disp"))


@pytest.mark.parametrize(
    "keywords", [{"func": rosenbrock}, {"func": rosen, "fprime": rosen_der}, {"func": rosen, "approx_grad": 1}]
)
def test_the_older_function(keywords):
    (x, f, details), expected = (
        solve(x0=START, bounds=[(None, 0.5), (0, 1)], **keywords)
        for solve in (cbbgpu.fmin_l_bfgs_b, scipy.optimize.fmin_l_bfgs_b)
    )
    assert (set(details), details["warnflag"], f) == (set(expected[2]), 0, pytest.approx(expected[1]))
    np.testing.assert_allclose(x, expected[0], atol=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_hess_inv_is_an_operator_that_inverts_the_hessian(unit):
    curvatures = unit * np.array([1.0, 5, 30])
    result = ours(bowl(curvatures, 3.0), np.zeros(3), jac=True, options={"gtol": 1e-9 * unit, "ftol": 0})
    assert isinstance(result.hess_inv, scipy.optimize.LbfgsInvHessProduct)
    np.testing.assert_allclose(result.hess_inv.todense() * curvatures, np.eye(3), atol=0.05)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).hess_inv @ curvatures, 1, atol=0.2)


def test_workers_take_the_differences():
    with ThreadPoolExecutor(2) as pool:
        used = recording(lambda _, *args: pool.map(*args))
        result = ours(rosen, START, options={"workers": lambda *args: used(0, *args)})
    assert len(used.points) == result.njev
    assert result.x.tolist() == ours(rosen, START).x.tolist()


def test_a_callback_that_stops():
    def stop(intermediate_result):
        raise StopIteration

    assert (ours(rosen, START, callback=stop).status, ours(rosen, START, callback=stop).nit) == (99, 1)


@both_methods
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (rosen(x), rosen_der(x)[:, None]),
        lambda x: (rosen(x), rosen_der(x)[None, :]),
        lambda x: ([rosen(x)], list(rosen_der(x))),
        lambda x: (rosen(x), rosen_der(x), "an extra"),
    ],
)
def test_what_lbfgsb_accepts_of_an_objective(method, fun):
    result = scipy.optimize.minimize(fun, START, jac=True, method=method, options={"maxiter": 1000.1})
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@both_methods
@pytest.mark.parametrize("jac", [None, rosen_der])
def test_all_variables_fixed(method, jac):
    result = scipy.optimize.minimize(rosen, START, jac=jac, method=method, bounds=[(2, 2), (3, 3)])
    assert (result.success, result.x.tolist(), result.nfev) == (True, [2, 3], 1)


@both_methods
def test_inside_shgo(method):
    fun = lambda x: np.sum((x * x - 1) ** 2 + 0.3 * x)  # noqa: E731
    result = scipy.optimize.shgo(
        fun, [(-2, 2), (-2, -1.5)], minimizer_kwargs={"method": method}, sampling_method="sobol"
    )
    np.testing.assert_allclose(result.x, [np.roots([4, 0, -4, 0.3]).min(), -1.5], atol=1e-5)


@pytest.mark.gpu
def test_the_backend_option(cupy):
    problem = cbbgpu.problems.quadratic(40, condition=10)

    def fun(x, diagonal):
        assert isinstance(x, cupy.ndarray)
        return problem.fun(x, diagonal)

    result = ours(fun, problem.x0, problem.args, jac=True, options={"backend": "cupy"})
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert type(result.hess_inv @ result.jac) is type(result.x) is np.ndarray
    np.testing.assert_array_equal(cbbgpu.fmin_l_bfgs_b(fun, problem.x0, args=problem.args, backend="cupy")[0], result.x)


@pytest.mark.parametrize("seed", range(4))
def test_with_ftol_0_an_f_that_no_longer_falls_is_a_success_as_in_scipy(seed):
    fun, solution, _ = least_squares(seed, (400, 20))
    options = {"jac": True, "options": {"ftol": 0, "gtol": 1e-12}}
    scaled = lambda x: tuple(1e4 * part for part in fun(x))  # noqa: E731
    result = scipy.optimize.minimize(scaled, np.zeros(20), method=cbbgpu.scipy_lbfgsb, **options)
    assert (result.success, result.message) == (True, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH")
    np.testing.assert_allclose(result.x, solution, atol=1e-14)


def test_a_gaussian_process_classifier_reaches_scipys_likelihood():
    from sklearn import datasets, gaussian_process

    rows, labels = datasets.load_breast_cancer(return_X_y=True)
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)

    def ours(fun, x0, bounds):
        result = scipy.optimize.minimize(fun, x0, jac=True, bounds=bounds, method=cbbgpu.scipy_lbfgsb)
        return result.x, result.fun

    mine, theirs = (
        gaussian_process.GaussianProcessClassifier(1.0 * gaussian_process.kernels.RBF(), optimizer=optimizer)
        .fit(rows[:120], labels[:120])
        .log_marginal_likelihood_value_
        for optimizer in (ours, "fmin_l_bfgs_b")
    )
    assert mine == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize("entropy", [0.01, 0.1, 1])
def test_unbalanced_transport_from_a_start_that_spans_sixty_orders(entropy):
    """The logarithms are guarded, so f has a cliff beside each bound. Neither solver gets to the minimiser."""
    places = np.arange(100.0)
    a, b = (np.exp(-(((places - mean) / width) ** 2) / 2) for mean, width in ((20, 5), (60, 10)))
    a, b, cost = a / a.sum(), b / b.sum(), ((places[:, None] - places) / 99) ** 2

    def divergence(p, q):
        return np.sum(p * np.log(p / q + 1e-16) - p + q), np.log(p / q + 1e-16)

    def fun(x):
        plan = x.reshape(100, 100)
        inner, left, right = divergence(plan, np.outer(a, b)), divergence(plan.sum(1), a), divergence(plan.sum(0), b)
        g = cost + entropy * inner[1] + left[1][:, None] + right[1]
        return np.sum(plan * cost) + entropy * inner[0] + left[0] + right[0], g.ravel()

    options = {"jac": True, "bounds": scipy.optimize.Bounds(0, np.inf), "tol": 1e-15}
    mine, theirs = (
        scipy.optimize.minimize(fun, np.outer(a, b).ravel(), method=method, **options)
        for method in (cbbgpu.scipy_lbfgsb, "L-BFGS-B")
    )
    assert mine.fun <= theirs.fun or (not mine.success and mine.nfev < 100)
