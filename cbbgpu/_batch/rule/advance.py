"""One step of a row's scalars: from the totals of its trial to the orders for its vectors."""

import math

from ..._solver.rounding import FADING
from ..._solver.stopping.candidates import LESSON, SETBACKS, SHRINKING
from ..._solver.stopping.probes import LEAST_MOVE
from ..._solver.stopping.stalls import CREEP_FACTOR, CREEP_SHARE, GRACE, WITNESSES
from ..._status import Status
from .candidates import begin_confirmation, note_step, start_afresh
from .confirmation import Verdict, judge_probe
from .row import GROWTH, LEAP, NEAR_ORIGIN, NUDGE, ORIGIN, PLATEAU, RETREAT, RUNNING, Budget, Flag, Real, Row, Settings
from .search import begin_search, judge_trial
from .variables import Orders, StepTotals, TestTotals
from .words import is_finite, larger, maybe, smaller, where

_CONVERGED, _MAXITER, _MAXFUN = int(Status.CONVERGED), int(Status.MAXITER), int(Status.MAXFUN)
_PRECISION, _BAD_GRADIENT = int(Status.PRECISION), int(Status.BAD_GRADIENT)
_UNBOUNDED, _NOT_FINITE = int(Status.UNBOUNDED), int(Status.NOT_FINITE)
_BADLY_SCALED = int(Status.BADLY_SCALED)
# Iterations without progress that make a stall. A long run gets as many as its progress took. It is shorter than in
# `minimize`, since a batch waits for its last row.
_STALL_WINDOW = 50


def advance(row: Row, f: Real, step: StepTotals, test: TestTotals, budget: Budget, settings: Settings) -> Orders:
    running = row.status == RUNNING
    nowhere = running & ~running
    t = row.t
    finite = is_finite(f) & is_finite(step.sy + step.grad_norm + step.slope)
    searching = running & (row.phase <= RETREAT)
    probing = running & ~searching
    row.nfev = where(running, row.nfev + 1, row.nfev)
    accepted, failed, is_unbounded = judge_trial(row, searching, f, step, finite, settings)

    verdict = Verdict(nowhere, nowhere, nowhere, nowhere, t, nowhere)
    rescales = nowhere
    if settings.is_default_test:  # noqa: SIM102  # the first is settled when the rule is compiled
        if maybe(probing):
            verdict = judge_probe(row, probing, f, step, test, finite, settings)
            rescales = verdict.gains & (row.phase == LEAP)
            _note_gain(row, verdict.gains, larger(row.f - f, -step.slope / 2), settings)
    moves = accepted | verdict.gains
    factors = _factors(row, rescales, settings)
    row.nit = where(moves, row.nit + 1, row.nit)
    if settings.is_default_test:
        note_step(row, accepted, f, step, test)
    _move(row, moves, f, step)
    stalls = _note_progress(row, accepted, failed, verdict.gains, budget, settings)
    _stop(row, is_unbounded, _UNBOUNDED)

    begins = nowhere
    if settings.is_default_test:
        _stop(row, verdict.passes, _CONVERGED)
        in_a_search = searching & finite & ~accepted & ~failed
        is_new = accepted | (verdict.gains & (row.norm == 0))
        begins = begin_confirmation(row, is_new, in_a_search, stalls, step, settings)
    else:
        _stop(row, moves & (row.grad_norm <= row.tolerance), _CONVERGED)
    aims = begins | verdict.goes_on
    _stop(row, ~aims & (row.cause != RUNNING), row.cause)
    _stop(row, ~aims & (row.nit >= budget.maxiter), _MAXITER)
    _stop(row, row.nfev >= budget.maxfun, _MAXFUN)

    anew = (accepted | failed | probing) & ~aims
    begin_search(row, anew)
    has_ended = row.status != RUNNING  # and then it stays at its answer
    row.t = where(has_ended, 0.0, where(aims, 1.0, row.t))
    row.multiple = where(has_ended, 1.0, where(aims, 0.0, row.multiple))
    stored = _store(row, accepted, failed & ~stalls, verdict.gains, t, step, settings)
    probe = _probe(row, settings)
    return Orders(
        moves,
        stored[0],
        stored[1],
        stored[2],
        stored[3],
        stored[4],
        anew & ~has_ended,
        factors[0],
        factors[1],
        aims & ~has_ended,
        begins | verdict.keeps_all,
        verdict.clearing_ratio,
        verdict.clears_blocked,
        probe[0],
        probe[1],
        probe[2],
        probe[3],
    )


def _note_gain(row: Row, gains: Flag, fall: Real, settings: Settings) -> None:
    """The row starts again from the lower point, unless such gains have been leading nowhere."""
    is_neglected = (row.usual_length > 0) | (row.phase == PLATEAU)
    is_setback = gains & ~(fall < SHRINKING * row.least_gain) & (row.phase != ORIGIN)
    weight = where(is_neglected & settings.learns_diagonal, LESSON + 0 * row.f, 1.0)
    row.setbacks = where(is_setback, row.setbacks + weight, row.setbacks)
    row.least_gain = where(gains, smaller(fall, row.least_gain), row.least_gain)
    cause = where(is_neglected, _BADLY_SCALED, where(row.cause == RUNNING, _PRECISION, row.cause))
    is_hopeless = (row.setbacks > SETBACKS) | ((row.cause == _BAD_GRADIENT) & ~is_neglected)
    row.cause = where(gains, where(is_hopeless, cause, RUNNING), row.cause)
    row.not_before = where(gains, row.nit + GRACE, row.not_before)
    start_afresh(row, gains)


def _factors(row: Row, rescales: Flag, settings: Settings) -> tuple[Real, Real]:
    """On D, for the variables of a gain and for the others: each takes the step that its probe measured."""
    other = where(rescales, where(row.usual_length > 0, row.usual_length, row.length), 1.0)
    return where(rescales & settings.learns_diagonal, row.length, other), other


def _probe(row: Row, settings: Settings) -> tuple[Real, Real, Real, Real]:
    """The last four `Orders`, for the row's phase."""
    is_downhill = row.phase <= LEAP
    least_share = where(is_downhill, LEAST_MOVE * settings.eps + 0 * row.f, 0.0)
    idle_multiple = where(
        row.phase == PLATEAU, row.length, where(row.phase == NUDGE, 1 - settings.eps**0.5, 1 - least_share)
    )
    multiple = where(row.phase >= NEAR_ORIGIN, row.length, 1.0)
    return where(is_downhill, row.length, 0.0), least_share, multiple, idle_multiple


def _move(row: Row, moves: Flag, f: Real, step: StepTotals) -> None:
    row.f, row.grad_norm = where(moves, f, row.f), where(moves, step.grad_norm, row.grad_norm)
    row.norm, row.x_norm = where(moves, step.norm, row.norm), where(moves, step.x_norm, row.x_norm)
    row.noise = where(moves, FADING * row.noise, row.noise)


def _note_progress(row: Row, accepted: Flag, failed: Flag, gains: Flag, budget: Budget, settings: Settings) -> Flag:
    """Whether the row has stalled: it makes no progress, or finds no step even along the gradient."""
    least_fall = larger(row.noise, settings.flat * smaller(row.f_start - row.f, abs(row.f)))
    has_fallen = accepted & (row.f < row.progress_f - larger(least_fall, 8 * settings.eps * abs(row.f)))
    has_flattened = accepted & (row.norm < 0.9 * row.progress_norm)
    row.progress_f = where(has_fallen, row.f, row.progress_f)
    row.progress_norm = where(has_flattened, row.norm, row.progress_norm)
    row.progress_nit = where(has_fallen | has_flattened | gains, row.nit, row.progress_nit)
    is_idle = accepted & (row.nit - row.progress_nit >= larger(row.progress_nit, _STALL_WINDOW))
    stalls = is_idle | (failed & ~row.has_pairs)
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


def _stop(row: Row, stops: Flag, status: int) -> None:
    row.status = where(stops & (row.status == RUNNING), status, row.status)


def _store(
    row: Row, accepted: Flag, restarts: Flag, gains: Flag, t: Real, step: StepTotals, settings: Settings
) -> tuple[Real, Real, Real, Real, Real]:
    """The `Orders` from `rho` to `restart`.

    Every trial takes a place in the ring of pairs, so that all rows share one head. Most leave a pair there.
    """
    rho, shrink, stretch = 1 / step.sy, 1 / step.ss_over_d, 1 / step.yy_times_d
    stores = accepted & (rho > 0) & is_finite(rho)
    learns = stores & (shrink > 0) & (stretch > 0) & is_finite(shrink + stretch) & settings.learns_diagonal
    row.remembered = where(restarts | gains, 0, row.remembered + 1)
    row.has_pairs = stores | (row.has_pairs & ~restarts & ~gains)
    # After a failed search, the row starts again along the gradient, with a step as long as a probe.
    restart = settings.probe * where(row.x_norm > 0, row.x_norm, row.unit) / row.norm
    return (
        where(stores, rho, 0.0),
        where(learns, shrink, 0.0),
        where(learns, stretch, 0.0),
        where(accepted, GROWTH * t, 1.0),
        where(restarts, restart, 0.0),
    )
