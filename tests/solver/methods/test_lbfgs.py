"""L-BFGS's direction against the two-loop recursion, dense BFGS and linear CG."""

import numpy as np
import pytest
import scipy.sparse.linalg
from functions import bowl, least_squares, recording, rosenbrock
from hypothesis import assume, given
from hypothesis import strategies as st
from sides import Side, host_copy

import cbbgpu
from cbbgpu._solver.methods import lbfgs


def convex(seed, size):
    """Smooth, and far from quadratic."""
    random = np.random.default_rng(seed)
    matrix, centre = random.standard_normal((2 * size, size)) * np.geomspace(1, 10, size), random.standard_normal(size)

    def fun(x):
        image = matrix @ (x - centre)
        return np.sqrt(1 + image**2).sum(), matrix.T @ (image / np.sqrt(1 + image**2))

    return fun


def walk(side, fun, x0, **options):
    """The points, their gradients, the direction taken from each, and the history."""
    points = [x0]
    result = side.solve(fun, x0, callback=lambda state: points.append(host_copy(state.x)), history=True, **options)
    points = np.array(points)
    directions = np.diff(points, axis=0) / result.history.step[1:, None]
    return points, np.array([fun(x)[1] for x in points]), directions, result.history


def two_loop(g, pairs, diagonal):
    weights = []
    for s, y in reversed(pairs):
        weights.append(s @ g / (s @ y))
        g = g - weights[-1] * y
    s, y = pairs[-1]
    g = (s @ y) / (y @ (diagonal * y)) * diagonal * g
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        g = g + (weight - y @ g / (s @ y)) * s
    return -g


def dense_bfgs(g, pairs, diagonal):
    s, y = pairs[-1]
    inverse = (s @ y) / (y @ (diagonal * y)) * np.diag(diagonal)
    for s, y in pairs:
        projector = np.eye(g.size) - np.outer(s, y) / (s @ y)
        inverse = projector @ inverse @ projector.T + np.outer(s, s) / (s @ y)
    return -inverse @ g


def assert_parallel_and_as_long(got, expected, error):
    assert np.linalg.norm(got - expected) <= error * np.linalg.norm(expected)


@given(st.integers(0, 999), st.sampled_from([1, 3, 10, 12]), st.sampled_from([two_loop, dense_bfgs]), st.booleans())
def test_plain_pairs_give_the_direction_of_bfgs(side, seed, count, reference, preconditioned):
    weights = np.geomspace(1, 0.05, 9) if preconditioned else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lbfgs, "_ASYMMETRY", -1)
        options = {"method": cbbgpu.LBFGS(pairs=count, diagonal=False), "precondition": weights}
        x, g, directions, _ = walk(
            side, convex(seed, 9), np.zeros(9), maxiter=4 if side.library == "cupy" else 16, **options
        )
    pairs = list(zip(np.diff(x, axis=0), np.diff(g, axis=0), strict=True))
    for k in range(1, len(directions)):
        expected = reference(g[k], pairs[:k][-count:], np.ones(9) if weights is None else weights)
        assert_parallel_and_as_long(directions[k], expected, 1e-3)


@pytest.mark.parametrize("count", [1, 4, 12])
@pytest.mark.parametrize("bounded", [False, True])
def test_the_whole_method_takes_the_steps_of_its_transcription(any_side, count, bounded):
    lower = -0.3 if bounded else -np.inf
    options = {"method": cbbgpu.LBFGS(pairs=count), "bounds": (lower, None), "maxiter": 26}
    x, g, _, history = walk(any_side, convex(3, 12), np.zeros(12), **options)
    assert {"pair", "conjugate"} == set(history.rule[1:])
    assert (x[-1] == lower).any() == bounded
    pairs, diagonal = [], np.ones(12)
    for k in range(1, len(x) - 1):
        s, y = x[k] - x[k - 1], np.where((x[k] == lower) & (x[k - 1] == lower), 0, g[k] - g[k - 1])
        learns, free = True, ~((x[k] == lower) & (g[k] > 0))
        if pairs:
            last_s, last_y = pairs[-1]
            u, v, c = s @ last_y, last_s @ y, last_s @ last_y
            asymmetry = (u - v) ** 2 / (s @ y * c)
            learns = asymmetry > 1e-6 or c > 0.5 * np.abs(last_s) @ np.abs(last_y)
            finished = (last_s @ (g[k] * free)) ** 2 <= 0.1 * c * s @ y
            if u * v > 0 and asymmetry <= 0.01 and s @ y - u * v / c > 1e-4 * s @ y and finished:
                s, y = s - u / c * last_s, y - v / c * last_y
        if learns:  # Gilbert and Lemaréchal's update, as they wrote it
            b = (y @ (diagonal * y)) / (s @ y) / diagonal
            diagonal = 1 / (b * (1 - s * s / diagonal / (s @ (s / diagonal))) + y * y / (s @ y))
        pairs = [*pairs, (s, y)][-count:]
        step = history.step[k + 1] * free * two_loop(g[k] * free, pairs, diagonal)
        assert_parallel_and_as_long(x[k + 1] - x[k], np.maximum(x[k] + step, lower) - x[k], 1e-3)


@given(st.integers(0, 999), st.sampled_from([1, 10]))
def test_on_a_quadratic_conjugated_pairs_follow_linear_cg(seed, count):
    random = np.random.default_rng(seed)
    curvatures, centre = random.uniform(1, 30, 40), random.standard_normal(40)
    method, fun = cbbgpu.LBFGS(pairs=count, diagonal=False), bowl(curvatures, centre)
    x, _, _, history = walk(Side("numpy-portable"), fun, np.zeros(40), method=method, maxiter=10)
    theirs = []
    scipy.sparse.linalg.cg(np.diag(curvatures), curvatures * centre, maxiter=10, callback=lambda x: theirs.append(+x))
    assume((history.step[2:] == 1).all())  # a shortened step does not finish the direction before it
    # Each of our points is off linear CG's only along its last direction, which the next step makes good.
    for k in range(1, 10):
        along = theirs[k] - theirs[k - 1]
        offset = x[k + 1] - theirs[k]
        assert np.linalg.norm(offset - along * (along @ offset) / (along @ along)) < 1e-3 * np.linalg.norm(along)


def test_one_pair_solves_a_quadratic_of_few_eigenvalues_in_as_many_steps(side):
    fun = bowl(np.repeat([1.0, 1.5, 2, 3, 4], 20), np.linspace(1, 2, 100))
    assert side.solve(fun, np.zeros(100), method=cbbgpu.LBFGS(pairs=1, diagonal=False), rtol=1e-6).nit <= 6


def test_the_diagonal_pays_where_the_variables_differ_in_scale():
    fun, x0 = bowl(np.geomspace(1, 1e6, 50)), np.ones(50)
    learnt, plain = (
        cbbgpu.minimize(fun, x0, jac=True, method=cbbgpu.LBFGS(diagonal=flag), gtol=1e-6) for flag in (True, False)
    )
    assert learnt.success
    assert learnt.nfev < plain.nfev / 3


@pytest.mark.parametrize(("x_unit", "f_unit"), [(1, 1e-120), (1, 1e120), (1e45, 1), (1e-12, 1e-80)])
def test_float32_pairs_hold_any_float64_units(side, x_unit, f_unit):
    fun, solution, _ = least_squares()

    def scaled(x):
        f, g = fun(x / x_unit)
        return f_unit * f, f_unit / x_unit * g

    result = side.solve(scaled, np.zeros(20), method="lbfgs", rtol=1e-9)
    assert result.success
    assert result.nfev < 90
    np.testing.assert_allclose(result.x / x_unit, solution, atol=1e-7)


@pytest.mark.parametrize("f_unit", [1e-21, 1e20])
def test_float32_gradients_at_the_ends_of_their_range(solver, f_unit):
    fun, solution, _ = least_squares(dtype="float32")
    result = solver.solve(lambda x: (f_unit * float(fun(x)[0]), f_unit * fun(x)[1]), np.zeros(20, "float32"), rtol=1e-5)
    assert result.success
    np.testing.assert_allclose(result.x, solution, atol=1e-4)


def test_a_concave_function_reaches_its_far_corner_soon(side):
    upper = np.geomspace(1, 1e6, 30)
    result = side.solve(lambda x: (-x @ x - x.sum(), -2 * x - 1), np.zeros(30), bounds=(0, upper), method="lbfgs")
    assert (result.x == upper).all()
    assert result.nfev < 15


def test_it_needs_fewer_evaluations_than_scipy_on_a_long_valley():
    ours, theirs = recording(rosenbrock), recording(rosenbrock)
    x0 = np.random.default_rng(0).uniform(0.9, 1.1, 200)
    assert cbbgpu.minimize(ours, x0, jac=True, method="lbfgs", gtol=1e-6).success
    scipy.optimize.minimize(theirs, x0, jac=True, method="L-BFGS-B", options={"gtol": 1e-6, "ftol": 0})
    assert len(ours.points) < len(theirs.points)


@pytest.mark.parametrize("settings", [{"pairs": 0}, {"pairs": 2.5}, {"pairs": 257}, {"diagonal": "yes"}])
def test_bad_settings_are_named(settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        cbbgpu.LBFGS(**settings)
