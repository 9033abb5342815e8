"""When a row gives up, as in `_solver/stopping/stalls.py` and `headway.py`: its `cause` is then set."""

import math

from ..._solver.stopping.headway import CREEP_FACTOR, CREEP_SHARE, GRACE, LESSON, SETBACKS, SHRINKING
from ..._solver.stopping.stalls import WITNESSES
from ..._status import Status
from .row import ORIGIN, PLATEAU, RUNNING, Budget, Flag, Real, Row, Settings
from .search import Outcome
from .words import larger, maybe, smaller, where

_PRECISION = int(Status.PRECISION)
_BAD_GRADIENT = int(Status.BAD_GRADIENT)
_UNBOUNDED = int(Status.UNBOUNDED)
_NOT_FINITE = int(Status.NOT_FINITE)
_BADLY_SCALED = int(Status.BADLY_SCALED)
# Iterations without progress that make a stall. A long run gets as many as its progress took. It is shorter than in
# `minimize`, since a batch waits for its last row.
_STALL_WINDOW = 50


def note_progress(row: Row, search: Outcome, budget: Budget, settings: Settings) -> Flag:
    """Whether the row has stalled: it makes no progress, or finds no step even along the gradient."""
    accepted = search.accepted
    least_fall = larger(row.noise, settings.flat * smaller(row.f_start - row.f, abs(row.f)))
    has_fallen = accepted & (row.f < row.progress_f - larger(least_fall, 8 * settings.eps * abs(row.f)))
    has_flattened = accepted & (row.norm < 0.9 * row.progress_norm)
    row.progress_f = where(has_fallen, row.f, row.progress_f)
    row.progress_norm = where(has_flattened, row.norm, row.progress_norm)
    row.progress_nit = where(has_fallen | has_flattened, row.nit, row.progress_nit)
    is_idle = accepted & (row.nit - row.progress_nit >= larger(row.progress_nit, _STALL_WINDOW))
    stalls = is_idle | (search.failed & ~row.has_pairs)
    if settings.is_default_test:
        stalls = stalls | _is_creeping(row, accepted, budget)
    if maybe(stalls):
        row.cause = where(stalls, _PRECISION, row.cause)
        row.cause = where(stalls & (row.high_t < math.inf) & (row.high_f == math.inf), _NOT_FINITE, row.cause)
        row.cause = where(stalls & (row.witnesses >= WITNESSES), _BAD_GRADIENT, row.cause)
        row.cause = where(stalls & row.saw_minus_infinity, _UNBOUNDED, row.cause)
    return stalls


def _is_creeping(row: Row, accepted: Flag, budget: Budget) -> Flag:
    has_fallen = accepted & (row.f < row.stride_f - CREEP_SHARE * smaller(row.f_start - row.f, abs(row.f)))
    has_flattened = accepted & (CREEP_FACTOR * row.norm < row.stride_norm)
    row.stride_f = where(has_fallen, row.f, row.stride_f)
    row.stride_norm = where(has_flattened, row.norm, row.stride_norm)
    row.stride_nit = where(has_fallen | has_flattened, row.nit, row.stride_nit)
    return accepted & (row.nit - row.stride_nit > budget.creep_window) & (row.nit >= row.not_before)


def note_gain(row: Row, gains: Flag, fall: Real, settings: Settings) -> None:
    """The row starts again from a probe's lower point, unless such gains have been leading nowhere."""
    is_neglected = (row.usual_length > 0) | (row.phase == PLATEAU)
    is_setback = gains & ~(fall < SHRINKING * row.least_gain) & (row.phase != ORIGIN)
    setbacks = where(is_neglected & settings.learns_diagonal, row.setbacks + LESSON, row.setbacks + 1)
    row.setbacks = where(is_setback, setbacks, row.setbacks)
    row.least_gain = where(gains, smaller(fall, row.least_gain), row.least_gain)
    cause = where(is_neglected, _BADLY_SCALED, where(row.cause == RUNNING, _PRECISION, row.cause))
    is_hopeless = (row.setbacks > SETBACKS) | ((row.cause == _BAD_GRADIENT) & ~is_neglected)
    row.cause = where(gains, where(is_hopeless, cause, RUNNING), row.cause)
    row.progress_nit = where(gains, row.nit, row.progress_nit)
    row.not_before = where(gains, row.nit + GRACE, row.not_before)
