"""The state of each row after its first evaluation. It is made with array operations, whatever the kernel set."""

import math
from dataclasses import fields
from typing import Any, NamedTuple

from .._solver.stopping.limits import Limits
from .._status import Status
from .._types import Array
from .rule.row import RUNNING, Flag, Real, Row, Settings, Whole
from .rule.search import begin_search
from .rule.variables import Variable, projected_gradient, reach_of, test_terms
from .rule.words import is_finite, larger, where
from .steps.sums import added_up

_FIRST_STEP = 0.1  # of the size of x0, or of its box
_NOTHING = 1e-30  # a smaller x0 is as good as 0
_APART = 30.0  # a variable gets a scale of its own if it seems this many times smaller than the largest


class Start(NamedTuple):
    """Vectors have a line for each variable and a column for each row. Bounds that all rows share have one column."""

    row: Row
    x: Array
    g: Array
    d: Array  # the direction
    diagonal: Array
    scale: Array
    lower: Array
    upper: Array


def start_rows(
    xp: Any, x: Array, f: Array, g: Array, box: tuple[Array, Array], limits: Limits, settings: Settings
) -> Start:
    lower, upper = box
    q, width = projected_gradient(x, g, lower, upper), xp.broadcast_to(upper - lower, x.shape)
    sizes = where(abs(x) < _NOTHING, where(is_finite(width), width, 0.0), abs(x))
    scale = _scales(xp, sizes, abs(g)) if settings.learns_diagonal else xp.ones_like(x)
    grad_norm, norm, x_norm, unit = (xp.max(abs(each), axis=0) for each in (q, q * scale, x / scale, sizes / scale))
    first_step = where(unit > 0, _FIRST_STEP * unit, 1.0)
    unit = where(unit > 0, unit, 1.0)
    diagonal = first_step / norm * scale * scale

    blank = {Real: xp.zeros_like(f), Whole: xp.zeros_like(f, dtype=xp.int32), Flag: xp.zeros_like(f, dtype=xp.bool)}
    row = Row(*(blank[field.type] for field in fields(Row)))
    row.nfev, row.near_since, row.cause = blank[Whole] + 1, blank[Whole] - 1, blank[Whole] + RUNNING
    row.f = row.f_start = row.progress_f = row.stride_f = f
    row.norm = row.norm_start = row.progress_norm = row.stride_norm = norm
    row.grad_norm, row.x_norm, row.unit = grad_norm, x_norm, unit
    test = added_up(xp, test_terms(Variable(x, g, x, g, lower, upper, scale, diagonal), blank[Flag]))
    row.reach = reach_of(test)
    row.longest = row.latest_longest = blank[Real] + 1
    row.stretch_from = row.halved_to = row.least_gain = blank[Real] + math.inf
    row.probe_below = row.infinity_below = row.origin_below = blank[Real] + math.inf
    row.tolerance = larger((limits.rtol or 0.0) * grad_norm, limits.gtol or 0.0)
    row.is_confined = xp.all(is_finite(width), axis=0)
    row.status = _first_status(row, limits, is_finite(f) & xp.all(is_finite(g) & is_finite(x), axis=0))
    begin_search(row, ~blank[Flag])
    row.t = where(row.status == RUNNING, row.t, 0.0)
    return Start(row, x, g, -diagonal * q, diagonal, scale, lower, upper)


def _scales(xp: Any, sizes: Array, slopes: Array) -> Array:
    """A variable in a small unit is small and has a large gradient. One that is small by chance has not.

    Each variable gets its own size as its scale, but none less than the least that has both signs. One that starts at
    0 has only its gradient to go by: at its scale it changes f as much as any other does at its own.
    """
    by_size = sizes / xp.max(sizes, axis=0)
    by_both = larger(xp.max(by_size * by_size * slopes, axis=0) / slopes, by_size)
    scale = larger(by_size, xp.min(where(sizes > 0, by_both, 1.0), axis=0))
    scale = where(sizes > 0, scale, xp.max(by_size * slopes, axis=0) / slopes)
    return where((scale < 1 / _APART) & (scale > 0), scale, 1.0)


def _first_status(row: Row, limits: Limits, finite: Flag) -> Whole:
    budget = Status.MAXITER if limits.maxiter == 0 else Status.MAXFUN if limits.maxfun == 1 else RUNNING
    status = where(row.grad_norm <= row.tolerance, int(Status.CONVERGED), 0 * row.nit + int(budget))
    return where(finite, status, int(Status.NOT_FINITE_AT_START))
