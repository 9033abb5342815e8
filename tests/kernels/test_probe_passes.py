"""The passes of the convergence test's probes, against their definitions."""

import numpy as np
import pytest

from cbbgpu._backends import backend_of, to_numpy
from cbbgpu._kernels import Box, Move
from cbbgpu._kernels.interface import DIAGONAL_RANGE
from cbbgpu._records.coefficients import Aim, Sieve
from cbbgpu._vectors.layout import Layout

LOWER = -1e6
pytestmark = pytest.mark.parametrize("size", [5, 20_001])
FORMS = pytest.mark.parametrize("form", ["free", "bounded and weighted", "penalised and learnt"])


class Case:
    """A third of the variables are 0, many are on a bound, and a third were left out of the last probe."""

    def __init__(self, side, dtype, size, form):
        random = np.random.default_rng(0)
        x, self.g, spread, change = random.standard_normal((4, size)).astype(dtype)
        self.x = np.clip(1e6 * x.round(), LOWER, None)
        self.g[::4] = 0
        self.g_new = self.g + change * (np.arange(size) % 8 > 0)
        self.z = np.clip(self.x + random.choice([0, 8, -3e6], size).astype(dtype), LOWER, None)
        self.metric = random.uniform(0.5, 2, size).astype("float32") ** (form != "free")
        self.l1 = np.maximum(spread, 0) * ("penalised" in form)
        self.lower = -np.inf if form == "free" else LOWER
        at_zero = np.sign(self.g) * np.maximum(np.abs(self.g) - self.l1, 0)
        self.q = np.where(self.x == 0, at_zero, self.g + self.l1 * np.sign(self.x))
        self.is_active = (self.x == self.lower) & (self.q > 0)
        self.q[self.is_active] = 0

        bounds = (None, None) if form == "free" else (LOWER, np.inf)
        penalty = side.array(self.l1) if "penalised" in form else None
        weights = side.array(self.metric.astype(dtype)) if "weighted" in form else None
        self.diagonal = side.array(self.metric) if "learnt" in form else None
        self.move = Move(*map(side.array, (self.x, self.z, self.g, self.g_new)))
        layout = Layout(backend_of(self.move.x), self.move.x)
        self.kernels = layout.kernels(side.kernels).bound_to(Box(*bounds, penalty, weights))


@FORMS
def test_sizes(any_side, dtype, size, form):
    case = Case(any_side, dtype, size, form)
    for keeps_all in (True, False):
        q = np.where(keeps_all | (case.z != case.x), case.q, 0).astype(float)
        d = 4 * np.abs(q) * case.metric
        sums = 4 * np.abs(q) @ d, 4 * np.abs(q) @ (d**0.75 * np.abs(case.x.astype(float)) ** 0.25)
        imbalance = np.abs(q[case.l1 > 0] / case.l1[case.l1 > 0]).max(initial=0)
        totals = case.kernels.sizes(*case.move[:3], case.diagonal, 4.0, keeps_all)
        np.testing.assert_allclose(totals, [*sums, np.abs(case.q - q).max(), imbalance], rtol=1e-5)


@FORMS
@pytest.mark.parametrize("sieve", [Sieve(True), Sieve(False), Sieve(False, 0.7, 6e6)])
def test_aim(any_side, dtype, size, form, sieve):
    case = Case(any_side, dtype, size, form)
    x, q = case.x, case.q
    with np.errstate(invalid="ignore"):
        is_cleared = np.abs(case.g_new - case.g) > sieve.clearing_ratio * np.abs(q)
    is_blocked = (case.z == case.lower) | ((case.z == 0) & (case.l1 > 0))
    is_cleared |= is_blocked & (np.abs(4 * q * (case.z - x)) <= sieve.clearing_fall)
    is_left = (sieve.keeps_all | (case.z != x)) & ~is_cleared & ~case.is_active
    distance = np.maximum(3e5 * case.metric * np.abs(4 * q), 0.25 * np.maximum(np.abs(x), 1e6))
    target = np.where(q == 0, 0.75 * x, 0.5 * x - np.sign(q) * distance)
    target = np.clip(np.where((target * x < 0) & (case.l1 > 0), 0, target), case.lower, None)
    expected = np.where(is_left, target, x)

    z, left = case.kernels.aim(case.move, case.diagonal, sieve, Aim(4.0, 3e5, 0.25, 1e6, 0.5, 0.75))
    np.testing.assert_allclose(to_numpy(z), expected, rtol=1e-6, atol=0.2)
    np.testing.assert_array_equal(to_numpy(z) == x, expected == x)
    np.testing.assert_allclose(left, [np.abs(q[expected != x]).max(initial=0), np.abs(expected - x).max()], rtol=1e-6)


@pytest.mark.parametrize("factor", [3.0, 1e37, 1e-37])
def test_rescale(any_side, dtype, size, factor):
    case = Case(any_side, dtype, size, "penalised and learnt")
    rescaled = np.where(case.z != case.x, factor, 0.3) * case.metric
    diagonal = case.kernels.rescale(case.move.x, case.move.z, case.diagonal, factor, 0.3)
    np.testing.assert_allclose(to_numpy(diagonal), np.clip(rescaled, 1 / DIAGONAL_RANGE, DIAGONAL_RANGE), rtol=2e-7)
