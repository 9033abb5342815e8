"""Objectives that are not finite, not bounded, not consistent, or lost in rounding."""

import numpy as np
import pytest
from functions import START, bowl, least_squares, rosenbrock

import cbbgpu
from cbbgpu import Status

DIAGONAL = np.linspace(1, 50, 20)
X0 = np.linspace(1, 2, 20)
BOWL = bowl(DIAGONAL)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("bounds", [None, (1, 2)])
def test_not_finite_at_the_start(solver, bad, bounds):
    bounds = bounds if solver.takes_bounds else None
    for fun in (lambda x: (bad, 0 * x), lambda x: (0.0, np.r_[bad, 0 * x[1:]])):
        result = solver.solve(fun, X0, bounds=bounds)
        assert (result.status, result.success, result.nfev) == (Status.NOT_FINITE_AT_START, False, 1)


@pytest.mark.parametrize("outside", [np.inf, np.nan])
def test_it_backs_off_from_the_edge_of_the_domain(solver, dtype, outside):
    result = solver.solve(
        lambda x: (10 * x[0] - np.log(x[0]) if x[0] > 0 else outside, 10 - 1 / x), np.full(1, 0.5, dtype)
    )
    assert result.success
    assert result.x[0] == pytest.approx(0.1, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dtype", "least"), [("float32", 1e-12), ("float64", 1e-20)])
def test_a_right_gradient_is_not_blamed_beside_a_pole(seed, dtype, least):
    """From the bound, the slope at the end of a step is lost in the rounding of that at its start."""
    rates = np.random.default_rng(seed).lognormal(0, 1, 1000).astype(dtype)
    x0 = (np.arange(1000) % 7 > 0).astype(dtype)
    options = {"jac": True, "bounds": (least, None), "method": "lbfgs"}
    result = cbbgpu.minimize(lambda x: ((rates * x - np.log(x)).sum(), rates - 1 / x), x0, **options)
    assert result.success
    assert result.fun == pytest.approx((1 + np.log(rates)).sum(), rel=1e-5)


def test_no_gradient_is_needed_outside_the_domain(family):
    def jac(x):
        assert x[0] > 0
        return 10 - 1 / x

    def value(x):
        return 10 * x[0] - np.log(x[0]) if x[0] > 0 else np.inf

    separate = cbbgpu.minimize(value, [0.5], jac=jac, method=family)
    paired = cbbgpu.minimize(lambda x: (value(x), jac(x) if x[0] > 0 else None), [0.5], jac=True, method=family)
    assert separate.njev < separate.nfev == paired.nfev
    assert separate.x == paired.x == pytest.approx(0.1)


@pytest.mark.parametrize("position", [0, 13, 19])
def test_one_nan_in_the_gradient_is_never_a_success(solver, position):
    def fun(x):
        f, g = BOWL(x)
        return (f, g) if (x == X0).all() else (f - 1, np.where(np.arange(20) == position, np.nan, 0))

    result = solver.solve(fun, X0)
    assert result.status == Status.NOT_FINITE
    assert result.nfev < 100
    np.testing.assert_array_equal(result.jac, BOWL(result.x)[1])


def test_a_trial_with_a_nan_gradient_is_rejected_and_the_solve_goes_on(solver):
    calls = iter(range(10**6))
    result = solver.solve(lambda x: (BOWL(x)[0], BOWL(x)[1] * (np.nan if next(calls) in (1, 7) else 1)), X0)
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e12), (1, -1e12), (1, -5), (1e12, 0), (1e-12, 0)])
def test_shifted_and_scaled_rosenbrock(solver, scale, shift):
    result = solver.solve(
        lambda x: (scale * rosenbrock(x)[0] + shift, scale * rosenbrock(x)[1]), START, gtol=1e-6 * scale
    )
    assert result.success
    assert result.nfev < 300
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("method", ["acbb", "abbmin", "bb", "cbb", "spg", "lbfgs", "cg", "prp+"])
def test_a_large_constant_does_not_switch_the_search_off(method):
    result = cbbgpu.minimize(
        lambda x: (rosenbrock(x)[0] + 1e12, rosenbrock(x)[1]), np.zeros(30), jac=True, method=method
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_an_f_whose_terms_cancel_still_converges(family, seed):
    fun, solution, _ = least_squares(seed)
    floor = fun(solution)[0]
    assert cbbgpu.minimize(
        lambda x: (fun(x)[0] - floor, fun(x)[1]), solution + 1e-5, jac=True, method=family, gtol=1e-12
    ).success


@pytest.mark.parametrize("family", ["acbb", "lbfgs"])
def test_slow_progress_beside_a_huge_f_is_no_stall(family):
    # The flat variable has to slide to its bound, which changes f only in its twelfth digit.
    curvatures = np.r_[-1e5, 0, np.linspace(1, 500, 100)]

    def fun(x):
        return x @ (curvatures * x) / 2 + x.sum(), curvatures * x + 1

    result = cbbgpu.minimize(fun, np.linspace(1, 2, 102), jac=True, method=family, bounds=(-1e5, 1e6), gtol=1e-6)
    assert result.success
    np.testing.assert_allclose(result.x, np.r_[1e6, -1e5, -1 / curvatures[2:]], atol=1e-6)


UNBOUNDED = {
    "linear": lambda x: (x.sum(), np.ones_like(x)),
    "faint": lambda x: (1e-12 * x.sum(), np.full_like(x, 1e-12)),
    "concave": lambda x: (-x @ x, -2 * x),
    "exponential": lambda x: (-np.exp(x).sum(), -np.exp(x)),
    "saddle": bowl(DIAGONAL - 2),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded_below(solver, dtype, name):
    result = solver.solve(UNBOUNDED[name], X0.astype(dtype), gtol=1e-18)
    assert result.status == Status.UNBOUNDED
    assert "unbounded" in result.message
    assert np.isfinite(result.x).all()
    assert np.isfinite(result.fun)


@pytest.mark.parametrize("family", ["acbb", "lbfgs"])
def test_a_deep_f_in_a_finite_box_is_not_unbounded(family):
    upper = np.array([60.0, 90.0, 100.0])
    result = cbbgpu.minimize(UNBOUNDED["exponential"], [1, 2, 3], jac=True, method=family, bounds=(0, upper), gtol=1e-6)
    assert result.success
    np.testing.assert_array_equal(result.x, upper)


WRONG = {"sign": np.negative, "offset": lambda g: g + 5, "order": np.flip, "constant": np.ones_like}


@pytest.mark.parametrize("name", WRONG)
def test_a_gradient_that_does_not_belong_to_f(solver, name):
    result = solver.solve(lambda x: (BOWL(x)[0], WRONG[name](BOWL(x)[1])), X0)
    assert result.status == Status.BAD_GRADIENT
    assert "check the gradient" in result.message
    assert result.nfev < 300


@pytest.mark.parametrize("keep_best", [True, False])
def test_a_tolerance_below_the_precision(solver, dtype, keep_best):
    fun, solution, _ = least_squares(dtype=dtype)
    result = solver.solve(fun, np.zeros(20, dtype), gtol=1e-30, keep_best=keep_best)
    assert result.status == Status.PRECISION
    assert result.nfev < 1000
    np.testing.assert_allclose(result.x, solution, rtol=0, atol=50 * np.finfo(dtype).eps)


def test_creeping_at_the_floor_of_a_valley_ends(family, dtype):
    result = cbbgpu.minimize(rosenbrock, np.zeros(10, dtype), jac=True, method=family, gtol=0)
    assert result.status == Status.PRECISION or result.grad_norm == 0
    assert result.nfev < 5000
    np.testing.assert_allclose(result.x, 1, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("x0", [np.zeros(20), np.zeros(0), np.zeros((3, 0))], ids=["stationary", "empty", "empty-2d"])
@pytest.mark.parametrize("bounds", [None, (-1, 1)])
def test_nothing_to_do(any_solver, x0, bounds):
    bounds = bounds if any_solver.takes_bounds else None
    result = any_solver.solve(lambda x: (np.sum(x * x), 2 * x), x0, bounds=bounds)
    assert (result.success, result.nit, result.nfev, result.x.shape) == (True, 0, 1, x0.shape)
