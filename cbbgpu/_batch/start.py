"""The state of each row after its first evaluation. It is made with array operations, whatever the kernel set."""

import math
from dataclasses import fields
from typing import Any, NamedTuple

from .._solver.stopping.confirmation import SHRUNK
from .._solver.stopping.limits import Limits
from .._status import Status
from .._types import Array
from .rule.convergence import typical_size
from .rule.row import RUNNING, Flag, Real, Row, Settings, Whole
from .rule.search import begin_search
from .rule.variables import Variable, projected_gradient, test_terms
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
    test = added_up(xp, test_terms(Variable(x, g, x, g, lower, upper, scale, scale), 1 / unit, 1 / norm))
    size = typical_size(test, x_norm, settings)
    # Until the first step this size judges a restart, where a spread of sizes counts twice, as in `minimize`.
    size = size * (size / test.free_norm) * xp.min(scale, axis=0)

    blank = {Real: xp.zeros_like(f), Whole: xp.zeros_like(f, dtype=xp.int32), Flag: xp.zeros_like(f, dtype=xp.bool)}
    row = Row(*(blank[field.type] for field in fields(Row)))
    row.nfev, row.near_since, row.cause = blank[Whole] + 1, blank[Whole] - 1, blank[Whole] + RUNNING
    row.f = row.f_start = row.progress_f = f
    row.norm = row.norm_start = row.progress_norm = row.stretch_from = row.halved_to = norm
    row.grad_norm, row.x_norm, row.unit, row.free_norm = grad_norm, x_norm, unit, test.free_norm
    row.size, row.origin_below = where(size > 0, size, settings.eps * unit), SHRUNK * x_norm
    row.shortest = row.latest_shortest = row.probe_below = row.infinity_below = blank[Real] + math.inf
    row.tolerance = larger((limits.rtol or 0.0) * grad_norm, limits.gtol or 0.0)
    row.is_confined = xp.all(is_finite(width), axis=0)
    row.status = _first_status(row, limits, is_finite(f) & xp.all(is_finite(g) & is_finite(x), axis=0))
    begin_search(row, ~blank[Flag])
    row.t = where(row.status == RUNNING, row.t, 0.0)
    diagonal = first_step / norm * scale * scale
    return Start(row, x, g, -diagonal * q, diagonal, scale, lower, upper)


def _scales(xp: Any, sizes: Array, slopes: Array) -> Array:
    """A variable in a small unit is small and has a large gradient. One that is small by chance has not.

    Each variable gets its own size as its scale, but none less than the least that has both signs.
    """
    by_size = sizes / xp.max(sizes, axis=0)
    by_both = larger(xp.max(by_size * by_size * slopes, axis=0) / slopes, by_size)
    scale = larger(by_size, xp.min(where(sizes > 0, by_both, 1.0), axis=0))
    return where((scale < 1 / _APART) & (sizes > 0), scale, 1.0)


def _first_status(row: Row, limits: Limits, finite: Flag) -> Whole:
    budget = Status.MAXITER if limits.maxiter == 0 else Status.MAXFUN if limits.maxfun == 1 else RUNNING
    status = where(row.grad_norm <= row.tolerance, int(Status.CONVERGED), 0 * row.nit + int(budget))
    return where(finite, status, int(Status.NOT_FINITE_AT_START))
