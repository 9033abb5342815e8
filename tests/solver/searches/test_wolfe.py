"""Every accepted step meets the Wolfe conditions, as worked out here from the points alone."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.optimize
from functions import double_wells, recording, rosenbrock
from hypothesis import given
from hypothesis import strategies as st

import cbbgpu
from cbbgpu._solver.searches.bracket import Sample, interpolate

# The least decrease, the curvature condition, and whether it is two-sided.
CONDITIONS = {"lbfgs": (1e-4, 0.9, False), "cg": (0.1, 0.9, False), "prp+": (1e-4, 0.4, True)}
FUNCTIONS = [
    rosenbrock,
    double_wells,
    lambda x: (np.sum(x**4), 4 * x**3),
    lambda x: (np.sum(np.cosh(x)), np.sinh(x)),
    lambda x: (np.sum(np.sqrt(1e-2 + x * x)), x / np.sqrt(1e-2 + x * x)),
    lambda x: (np.sum(np.sin(3 * x) + 0.1 * x * x), 3 * np.cos(3 * x) + 0.2 * x),
]


def steps_of(fun, x0, **options):
    points = [x0]
    with np.errstate(all="ignore"):
        result = cbbgpu.minimize(fun, x0, jac=True, maxiter=15, callback=lambda s: points.append(+s.x), **options)
    # The step that converges need only lower f.
    return list(pairwise(points[: len(points) - result.success]))


@pytest.mark.parametrize("method", CONDITIONS)
@given(st.sampled_from(FUNCTIONS), st.integers(0, 999), st.integers(-6, 6))
def test_every_step_meets_the_conditions(method, unit_fun, seed, power):
    def fun(x):
        return tuple(10.0**power * part for part in unit_fun(x))

    decrease, curvature, strong = CONDITIONS[method]
    for x, z in steps_of(fun, np.random.default_rng(seed).uniform(-5, 5, 5), method=method, rtol=1e-4):
        (f, g), (f_new, g_new), s = fun(x), fun(z), z - x
        assert f_new <= f + decrease * (g @ s) < f
        assert g_new @ s >= curvature * (g @ s)
        assert not strong or g_new @ s <= -curvature * (g @ s)


@given(st.sampled_from(FUNCTIONS), st.integers(0, 999))
def test_with_bounds_they_hold_along_the_projected_path(fun, seed):
    for x, z in steps_of(
        fun, np.random.default_rng(seed).uniform(0.5, 3, 5), method="lbfgs", bounds=(0.5, 3), rtol=1e-4
    ):
        (f, g), (f_new, g_new), s = fun(x), fun(z), z - x
        assert f_new <= f + 1e-4 * (g @ s) < f
        assert g_new @ np.where((z > 0.5) & (z < 3), s, 0) >= 0.9 * (g @ s)


@pytest.mark.parametrize("method", CONDITIONS)
def test_where_f_is_lost_in_rounding_the_slopes_decide(method):
    curvatures = np.geomspace(1, 100, 10)

    def fun(x):
        return 1e20 + x @ (curvatures * x) / 2, curvatures * x

    steps = steps_of(fun, np.ones(10), method=method)
    assert len(steps) >= 9
    assert all(fun(z)[0] == fun(x)[0] and z @ (curvatures * z) < x @ (curvatures * x) for x, z in steps)


@given(st.floats(0.15, 0.85), st.floats(0, 0.5), st.sampled_from([1e-200, 1, 1e200]))
def test_interpolation_finds_the_minimum_of_a_cubic(minimum, skew, unit):
    def sample(t):
        u = t - minimum
        return Sample(t, unit * (u * u + skew * u**3), unit * (2 * u + 3 * skew * u * u))

    t = interpolate(sample(0.0), sample(1.0), flat=False, first=False)
    if sample(1.0).f <= sample(0.0).f:
        assert t == pytest.approx(minimum)
    else:  # the parabola may pull it towards x
        assert 0.1 <= t <= minimum + 1e-12


def well(centre=4.0, width=3.0, depth=5.0):
    """Beyond it lies a plateau that is lower than the start."""

    def fun(x):
        bell, ramp = depth * np.exp(-(((x - centre) / width) ** 2) / 2), np.tanh(x / 3)
        return np.sum(-bell - 3 * ramp), bell * (x - centre) / width**2 - (1 - ramp**2)

    return fun


@pytest.mark.parametrize("method", CONDITIONS)
@pytest.mark.parametrize("bounds", [None, (-1, 500)])
def test_no_search_accepts_a_point_above_one_that_it_has_tried(method, bounds):
    random, searches = np.random.default_rng(0), 0
    for _ in range(60):
        size = random.integers(1, 4)
        fun = well(*10 ** random.uniform([[0], [-0.5], [-1]], [[1.5], [1], [1]], (3, size)))
        seen, ends = recording(fun), [0]
        options = {"bounds": bounds if method == "lbfgs" else None, "first_step": 10 ** random.uniform(-2, 4)}
        note = lambda state, ends=ends: ends.append(state.nfev)  # noqa: E731
        cbbgpu.minimize(seen, np.zeros(size), jac=True, method=method, gtol=1e-6, maxiter=9, callback=note, **options)
        for first, last in pairwise(ends):
            values = [fun(x)[0] for x in seen.points[first:last]]
            assert values[-1] <= min(values) + 1e-8
            searches += len(values) > 2
    assert searches > 20


def test_it_does_not_jump_over_a_well(solver):
    minimiser = scipy.optimize.brentq(lambda x: well()(x)[1], 3, 6)
    result = solver.solve(well(), [0.0])
    assert (result.success, result.x[0]) == (True, pytest.approx(minimiser, abs=1e-5))


@pytest.mark.parametrize("unit", [1e6, 1e12, 1e18])
def test_a_step_still_grows_fast_along_a_parabola(unit):
    result = cbbgpu.minimize(lambda x: (x @ x / 2 - unit * x.sum(), x - unit), [0.0], jac=True, method="lbfgs")
    assert (result.success, result.x[0]) == (True, pytest.approx(unit))
    assert result.nfev < 20 + np.log10(unit) / 2


def test_bounds_that_repel_do_not_make_it_creep(side):
    """The entropy's minimiser is inside, but a projected step puts the smallest variables on the bound."""
    prior, cost = np.geomspace(1e-12, 1, 50), np.linspace(1, 2, 50)

    def fun(x):
        logarithm = np.log(x / prior)
        return x @ (logarithm - 1 + cost), logarithm + cost

    result = side.solve(fun, prior, method="lbfgs", bounds=(0, None), maxfun=150)
    assert result.fun == pytest.approx(-prior @ np.exp(-cost), rel=0.1)
