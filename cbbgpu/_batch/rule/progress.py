"""When a row gives up, as in `_solver/stopping/progress.py`: its `cause` is then set."""

import math

from ..._solver.stopping.criteria import MUCH
from ..._solver.stopping.faults import WITNESSES
from ..._solver.stopping.progress import SETBACKS, STRIDE, WINDOW
from ..._solver.stopping.words import Flag, Real, larger, maybe, smaller, where
from ..._status import Status
from .row import CONJUGATE, ORIGIN, PLATEAU, RUNNING, Budget, Row, Settings
from .search import Outcome

_PRECISION = int(Status.PRECISION)
_BAD_GRADIENT = int(Status.BAD_GRADIENT)
_UNBOUNDED = int(Status.UNBOUNDED)
_NOT_FINITE = int(Status.NOT_FINITE)
_BADLY_SCALED = int(Status.BADLY_SCALED)


def note_progress(row: Row, search: Outcome, budget: Budget, settings: Settings) -> Flag:
    """Whether the row has stalled: it makes no progress, or finds no step even along the gradient."""
    accepted = search.accepted
    least_fall = larger(row.noise, settings.flat * smaller(row.f_start - row.f, abs(row.f)))
    has_fallen = accepted & (row.f < row.progress_f - larger(least_fall, 8 * settings.eps * abs(row.f)))
    has_flattened = accepted & (2 * row.norm < row.progress_norm)
    row.progress_f = where(has_fallen, row.f, row.progress_f)
    row.progress_norm = where(has_flattened, row.norm, row.progress_norm)
    row.progress_nfev = where(has_fallen | has_flattened, row.nfev, row.progress_nfev)
    is_idle = accepted & (row.nfev - row.progress_nfev >= larger(row.progress_nfev, WINDOW))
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
    has_fallen = accepted & (row.f < row.stride_f - STRIDE * smaller(row.f_start - row.f, abs(row.f)))
    has_flattened = accepted & (MUCH * row.norm < row.stride_norm)
    row.stride_f = where(has_fallen, row.f, row.stride_f)
    row.stride_norm = where(has_flattened, row.norm, row.stride_norm)
    row.stride_nfev = where(has_fallen | has_flattened, row.nfev, row.stride_nfev)
    return accepted & (row.nfev - row.stride_nfev > budget.creep_window) & (row.nfev >= row.not_before)


def note_gain(row: Row, gains: Flag, fall: Real, settings: Settings) -> None:
    """The row starts again from a probe's lower point, unless such gains have been leading nowhere."""
    is_neglected = ((row.usual_length > 0) & (row.phase != CONJUGATE)) | (row.phase == PLATEAU)
    is_setback = gains & ~(2 * fall < row.least_gain) & (row.phase != ORIGIN)
    is_on_its_way = (
        is_neglected & (row.nfev - row.stride_nfev <= larger(row.stride_nfev, WINDOW)) & settings.learns_diagonal
    )
    row.setbacks = where(is_setback & ~is_on_its_way, row.setbacks + 1, row.setbacks)
    row.least_gain = where(gains, smaller(fall, row.least_gain), row.least_gain)
    cause = where(is_neglected, _BADLY_SCALED, where(row.cause == RUNNING, _PRECISION, row.cause))
    is_hopeless = (row.setbacks > SETBACKS) | ((row.cause == _BAD_GRADIENT) & ~is_neglected)
    row.cause = where(gains, where(is_hopeless, cause, RUNNING), row.cause)
    row.progress_nfev = where(gains, row.nfev, row.progress_nfev)
    row.not_before = where(gains, row.nfev + round(MUCH), row.not_before)
