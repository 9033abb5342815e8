"""The predicates that the loop and the batch share, on probes of functions whose shape is known."""

import math

import numpy as np
import pytest

from cbbgpu._solver.precision import precision_of
from cbbgpu._solver.stopping import criteria
from cbbgpu._solver.stopping.probes import Probe

DOUBLE = precision_of("float64")


def probe_of(f, slope, start, end):
    s = end - start
    return Probe(s, s, f(end) - f(start), -slope(start) * s, (slope(end) - slope(start)) * s)


def on_a_parabola(end):
    """Its minimum, at 0, is 1 below the start."""
    return probe_of(lambda x: x * x, lambda x: 2 * x, -1.0, end)


def test_a_fall_is_negligible_only_if_it_is_so_beside_both_f_and_x():
    assert criteria.negligible_fall(5.0, 1.0, 1e9, 1e9, DOUBLE) == pytest.approx(5e-10)
    assert criteria.negligible_fall(1e12, 1.0, 1.0, 1.0, DOUBLE) == pytest.approx(4e-12)  # a constant in f
    assert criteria.negligible_fall(5.0, 1.0, 1e30, 1e30, DOUBLE) == pytest.approx(5e-10)  # and one in x


def test_the_fall_so_far_counts_only_once_f_has_vanished_beside_it():
    assert criteria.beside_f(1.0, 1e12, DOUBLE) == pytest.approx(1e-10)
    assert criteria.beside_f(1e-3, 1e12, DOUBLE) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("stiff", "flat", "rate", "is_near"),
    [
        (1e-8, 1e-7, 1e-6, True),
        (1e-8, 1e-4, 1e-6, False),  # along a valley, x is still 1e-4 of its size away
        (1e-6, 1e-6, 1e-6, False),
        (1e-8, 1e-7, 1.0, False),  # f can still fall by 1e-8 of itself
        (1e-16, 1e-7, 1e12, True),  # but x has no digit left for that
    ],
)
def test_near(stiff, flat, rate, is_near):
    assert criteria.is_near(1.0, 1.0, rate, 1.0, stiff, flat, DOUBLE) is is_near


def test_a_probe_is_local_on_a_parabola_and_not_over_a_ridge_or_far_past_a_kink():
    assert all(criteria.is_local(on_a_parabola(end), 0.0) for end in (-0.9, 0.0, 1e6))
    assert not criteria.is_local(probe_of(math.cos, lambda x: -math.sin(x), 2.0, 6.2), 0.0)
    assert not criteria.is_local(probe_of(math.cosh, math.sinh, -0.1, 30.0), 0.0)


def test_a_gain_is_a_real_fall_or_a_smooth_minimum_that_f_lacks_the_digits_for():
    at_the_minimum = on_a_parabola(0.0)
    assert criteria.is_a_gain(at_the_minimum, 0.1, 0.0, 0.0)
    assert not criteria.is_a_gain(at_the_minimum, 3.0, 0.0, 0.0)
    assert criteria.is_a_gain(at_the_minimum._replace(rise=0.0), 0.1, 2.0, 2.0)
    assert not criteria.is_a_gain(on_a_parabola(1.0), 0.1, 2.0, 2.0)  # it has gone twice as far
    assert not criteria.is_a_gain(on_a_parabola(-0.999)._replace(rise=-1.0), 0.1, 0.0, 2.0)  # that is noise


def test_the_truncation_error_is_that_of_a_cubic():
    probe = probe_of(lambda x: x * x / 2 + 1e-3 * x**3, lambda x: x + 3e-3 * x * x, 0.0, 1.0)
    assert criteria.truncation_error(probe, probe.bend, 1e20, 0.0) == pytest.approx(1 - 1 / probe.bend)


@pytest.mark.parametrize(("power", "is_regular"), [(1, False), (1.25, False), (2, True), (4, True)])
def test_near_zero_a_power_must_be_smooth(power, is_regular):
    assert criteria.is_regular_near_zero((DOUBLE.eps**2) ** (power - 1), DOUBLE) is is_regular


def test_the_slope_of_an_inverse_fades_and_that_of_a_logarithm_does_not():
    assert (criteria.is_fading(1 / 10.0**2, 10.0), criteria.is_fading(1 / 10.0, 10.0)) == (True, False)


@pytest.mark.parametrize(
    ("predicate", "count"),
    [
        (lambda *values: criteria.negligible_fall(*values, DOUBLE), 4),
        (lambda *values: criteria.most_noise(*values, DOUBLE), 2),
        (lambda *values: criteria.is_near(*values, DOUBLE), 6),
        (lambda *values: criteria.rounding_error(*values, DOUBLE), 3),
        (lambda rise, fall, bend, doubtful: criteria.is_local(Probe(1, 1, rise, fall, bend), doubtful), 4),
        (lambda rise, fall, bend, *more: criteria.is_a_gain(Probe(1, 1, -rise, fall, bend), *more), 6),
    ],
)
def test_a_row_of_a_batch_gets_what_the_loop_would(predicate, count):
    values = 10 ** np.random.default_rng(0).uniform(-20, 5, (count, 500))
    together = predicate(*values)
    assert together.tolist() == [predicate(*row) for row in values.T.tolist()]
    assert len(set(together.tolist())) > 1
