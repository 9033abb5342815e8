"""The state of a row after its first evaluation. Each record of totals takes a pass that needs those before it.

A variable in a small unit is small and has a large gradient. One that is small by chance has not. So each variable gets
its own size as its scale, but none less than the least that has both signs. One that starts at 0 has only its gradient
to go by: at its scale it changes f as much as any other does at its own.
"""

import math
from typing import NamedTuple

from ..._records.totals import Norm
from ..._solver.stopping.words import Flag, Real, is_finite, larger, where
from ..._status import Status
from .row import RUNNING, Budget, Row, Settings
from .search import begin_search
from .variables import TestTotals, Variable, projected_gradient, reach_of, times_d

_FIRST_STEP = 0.1  # of the size of x0, or of its box
_NOTHING = 1e-30  # a smaller x0 is as good as 0
_APART = 30.0  # a variable gets a scale of its own if it seems this many times smaller than the largest


class First(NamedTuple):
    x: Real
    g: Real
    lower: Real
    upper: Real


class Extent(NamedTuple):
    size: Norm  # inf if a variable has no finite value, gradient or room between its bounds
    width: Norm  # between the bounds


class Slopes(NamedTuple):
    """|g| times powers of the size, as a share of the largest."""

    by_size: Norm
    by_square: Norm


class Floor(NamedTuple):
    inverse: Norm  # of the least share that a scale may be


class Norms(NamedTuple):
    """With each scale as a share of the largest."""

    grad_norm: Norm
    norm: Norm  # of q scale
    x_norm: Norm  # of x / scale
    unit: Norm  # of size / scale


def _size(v: First) -> Real:
    width = v.upper - v.lower
    return where(abs(v.x) < _NOTHING, where(is_finite(width), width, 0.0), abs(v.x))


def extent_terms(v: First) -> Extent:
    is_sound = is_finite(v.x) & is_finite(v.g) & (v.lower <= v.upper)
    return Extent(where(is_sound, _size(v), math.inf), v.upper - v.lower)


def slope_terms(v: First, extent: Extent) -> Slopes:
    share = _size(v) / extent.size
    return Slopes(share * abs(v.g), share * share * abs(v.g))


def floor_terms(v: First, extent: Extent, slopes: Slopes) -> Floor:
    share = _size(v) / extent.size
    return Floor(where(share > 0, 1 / larger(slopes.by_square / abs(v.g), share), 1.0))


def share_of_scale(v: First, extent: Extent, slopes: Slopes, floor: Floor, settings: Settings) -> Real:
    share = _size(v) / extent.size
    share = where(share > 0, larger(share, 1 / floor.inverse), slopes.by_size / abs(v.g))
    return where((share < 1 / _APART) & (share > 0) & settings.learns_diagonal, share, 1.0)


def norm_terms(v: First, share: Real) -> Norms:
    q = abs(projected_gradient(v.x, v.g, v.lower, v.upper))
    return Norms(q, q * share, abs(v.x) / share, _size(v) / share)


def _unit(norms: Norms) -> Real:
    return where(norms.unit > 0, norms.unit, 1.0)


def started(v: First, share: Real, norms: Norms) -> Variable:
    diagonal = where(norms.unit > 0, _FIRST_STEP * share, share) / norms.norm
    return Variable(v.x, v.g, v.x, v.g, v.lower, v.upper, share * _unit(norms), diagonal)


def first_direction(v: Variable) -> Real:
    return -times_d(projected_gradient(v.x, v.g, v.lower, v.upper), v.diagonal, v.scale)


def begin(
    row: Row, f: Real, extent: Extent, norms: Norms, test: TestTotals, gtol: Real, rtol: Real, budget: Budget
) -> Flag:
    """The row is all zeros so far. Returns whether it is running."""
    everywhere = row.nit == 0
    row.nfev = row.nit + 1
    row.near_since = row.nit - 1
    row.cause = row.nit + RUNNING
    row.f = row.f_start = row.progress_f = row.stride_f = f
    row.norm = row.norm_start = row.progress_norm = row.stride_norm = norms.norm * _unit(norms)
    row.grad_norm = norms.grad_norm
    row.x_norm = norms.x_norm / _unit(norms)
    row.reach = reach_of(test)
    row.longest = row.latest_longest = row.t + 1
    row.stretch_from = row.least_gain = row.t + math.inf
    row.probe_below = row.infinity_below = row.origin_below = row.t + math.inf
    row.tolerance = larger(rtol * norms.grad_norm, gtol)
    row.is_confined = is_finite(extent.width)

    status = where(row.nfev >= budget.maxfun, int(Status.MAXFUN), row.cause)
    status = where(row.nit >= budget.maxiter, int(Status.MAXITER), status)
    status = where(row.grad_norm <= row.tolerance, int(Status.CONVERGED), status)
    row.status = where(is_finite(f) & is_finite(extent.size), status, int(Status.NOT_FINITE_AT_START))
    begin_search(row, everywhere)
    row.t = where(row.status == RUNNING, row.t, 0.0)
    return row.status == RUNNING
