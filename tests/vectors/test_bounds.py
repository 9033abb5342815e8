import numpy as np
import pytest
import scipy.optimize
from functions import START, bowl, least_squares, recording, rosenbrock
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds
from sides import with_bounds

import cbbgpu

METHODS = ["acbb", "cbb", "bb", "spg", "abbmin", "lbfgs"]


@pytest.mark.parametrize("method", METHODS)
def test_non_negative_least_squares_is_scipys(any_side, method):
    fun, _, (matrix, target) = least_squares()
    result = any_side.solve(fun, np.ones(20), bounds=(0, None), method=method, gtol=1e-10)
    expected = scipy.optimize.nnls(matrix, target)[0]
    assert result.success
    np.testing.assert_array_equal(result.x == 0, expected == 0)
    np.testing.assert_allclose(result.x, expected, atol=1e-9)


def nearest_point(centre, bounds, **options):
    centre = np.array(centre, float)
    return cbbgpu.minimize(
        bowl(np.ones_like(centre), centre), 0 * centre, jac=True, bounds=bounds, **options
    ).x.tolist()


@pytest.mark.parametrize(
    ("centre", "bounds", "expected"),
    [
        ([-9, 0.5, 9], (0, 1), [0, 0.5, 1]),
        ([-9, 0.5, 9], (None, 1), [-9, 0.5, 1]),
        ([-9, 0.5, 9], (None, None), [-9, 0.5, 9]),
        ([-9, 0.5, 9], ([-1, 1, None], np.array([0, 2, 3])), [-1, 1, 3]),
        ([-9, 0.5, 9], [(-1, 0), (1, None), (None, 3)], [-1, 1, 3]),
        ([-9, 0.5, 9], np.array([(-1, 0), (1, 2), (0, 3)]), [-1, 1, 3]),
        ([-9, 0.5, 9], np.array([(-1, 1, 0), (0, 2, 3)]), [-1, 1, 3]),
        ([-9, 0.5, 9], zip([-1, 1, 0], [0, 2, 3], strict=True), [-1, 1, 3]),
        ([-9, 0.5, 9], Bounds(0, np.inf), [0, 0.5, 9]),
        ([-9, 0.5, 9], Bounds([-1, 1, 0], [0, 2, 3]), [-1, 1, 3]),
        ([9], [(0, 1)], [1]),
        ([9, 9], [(0, 1), (2, 3)], [1, 3]),
        ([9, 9], (np.array([0, 1]), np.array([2, 3])), [2, 3]),
        ([9, -9], (0, 1), [1, 0]),
        ([[9, 9, 9], [9, 9, 9]], (0, np.array([[1], [2]])), [[1, 1, 1], [2, 2, 2]]),
        ([[9, 9, 9], [9, 9, 9]], (0, np.broadcast_to(4.0, (2, 3))), [[4, 4, 4], [4, 4, 4]]),
        ([[9, 9], [9, 9]], [(0, 1), (0, 2), (0, 3), (0, 4)], [[1, 2], [3, 4]]),
    ],
)
def test_forms_of_bounds(centre, bounds, expected):
    np.testing.assert_allclose(nearest_point(centre, bounds), expected, atol=1e-12)


@given(st.integers(0, 10**6), st.sampled_from(METHODS), st.sampled_from(["float32", "float64"]), st.booleans())
def test_fun_never_sees_a_point_outside_the_bounds_as_given(side, seed, method, dtype, scalar):
    random = np.random.default_rng(seed)
    lower, upper = (0.7, 1.1) if scalar else np.sort(random.uniform(-2, 2, (2, 7)), axis=0)
    fun = recording(rosenbrock)
    side.solve(fun, random.uniform(-3, 3, 7).astype(dtype), bounds=(lower, upper), method=method, maxiter=10)
    points = np.array(fun.points, np.float64)
    assert ((lower <= points) & (points <= upper)).all()


@with_bounds
@pytest.mark.parametrize("lower", [1e-300, np.array([1e-300, 1e-42])])
def test_a_bound_too_small_for_float32_still_keeps_x_positive(solver, lower):
    result = solver.solve(lambda x: (x.sum(), np.ones_like(x)), np.ones(2, np.float32), bounds=(lower, None))
    assert result.success
    assert (result.x > 0).all()


def test_bounds_as_arrays_of_the_same_library(any_side, dtype):
    upper = np.linspace(0.1, 0.7, 4)
    result = any_side.solve(bowl(np.ones(4), 5.0), np.zeros(4, dtype), bounds=(0, any_side.array(upper)))
    assert (result.x <= upper).all()
    np.testing.assert_allclose(result.x, upper, rtol=2e-7)


@with_bounds
def test_a_start_outside_is_projected_and_a_fixed_variable_stays(solver):
    fun = recording(rosenbrock)
    result = solver.solve(fun, 100 * START, bounds=[(0.5, 0.5), (None, 2)])
    assert fun.points[0].tolist() == [0.5, 2]
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-8)


@with_bounds
def test_a_linear_f_at_its_best_corner(solver):
    slope = np.array([1.0, -2.0, 3.0])
    result = solver.solve(lambda x: (slope @ x, slope), [0.0, 1.0, 0.0], bounds=(0, 1))
    assert (result.success, result.nfev, result.grad_norm, result.jac.tolist()) == (True, 1, 0, [1, -2, 3])


def test_a_step_that_overflows_float32_is_shortened(side):
    def fun(x):
        return 1e12 * np.sum(np.cos(x) + 0.01 * x * x), np.float32(1e12) * (0.02 * x - np.sin(x))

    assert side.solve(fun, np.full(3, 0.1, np.float32), bounds=(0, None), method="spg", gtol=1e7).success


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (([0, 2, 3], [1, 1, 1]), "index 1 are lower = 2.0, upper = 1.0"),
        ((2, 1), "index 0"),
        ((0, [1, 1, np.nan]), "index 2.*NaN"),
        ((np.nan, None), "index 0.*NaN"),
        (([0, np.inf, 0], None), "index 1"),
        ((0, np.ones(4)), r"shape \(4,\).*\(3,\)"),
        ([(0, 1)] * 4, "4 items for 3 variables"),
        (5, "bounds must be"),
        (("a", "b"), "lower side of bounds must be an array of numbers"),
    ],
)
def test_bad_bounds(any_side, bounds, words):
    with pytest.raises((ValueError, TypeError), match=words):
        any_side.solve(rosenbrock, np.zeros(3), bounds=bounds)


def test_bad_bounds_in_two_dimensions_and_in_float32():
    with pytest.raises(ValueError, match=r"index \(1, 0\)"):
        nearest_point(np.ones((2, 3)), (np.array([[0], [2]]), 1))
    with pytest.raises(ValueError, match="rounded inward to float32"):
        cbbgpu.minimize(rosenbrock, np.ones(3, np.float32), jac=True, bounds=(0.7, 0.7))


@pytest.mark.parametrize("method", ["cg", "prp+"])
def test_conjugate_gradients_refuse_bounds_that_could_bind(method):
    with pytest.raises(ValueError, match=r'cannot take bounds; use method="lbfgs"'):
        cbbgpu.minimize(pytest.fail, START, jac=True, bounds=(0, None), method=method)
    assert cbbgpu.minimize(rosenbrock, START, jac=True, bounds=(None, np.inf), method=method).success
