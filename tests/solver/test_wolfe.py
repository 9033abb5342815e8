"""Every accepted step meets the Wolfe conditions, as worked out here from the points alone."""

from itertools import pairwise

import numpy as np
import pytest
from functions import double_wells, rosenbrock
from hypothesis import given
from hypothesis import strategies as st

import cbbgpu
from cbbgpu._solver.bracket import Sample, interpolate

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
