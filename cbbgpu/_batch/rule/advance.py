"""One step of a row's scalars: from the totals of its trial to the orders for its vectors."""

import math

from ..._solver.rounding import FADING
from ..._solver.stopping.stalls import WITNESSES
from ..._status import Status
from .convergence import Secant, Verdict, choose_probe, judge_probe, note_step, secant_of, typical_size
from .row import DESCENT, ORIGIN, RETREAT, RUNNING, Budget, Flag, Real, Row, Settings
from .search import begin_search, judge_trial
from .variables import Orders, StepTotals, TestTotals
from .words import is_finite, larger, maybe, smaller, where

_CONVERGED, _MAXITER, _MAXFUN = int(Status.CONVERGED), int(Status.MAXITER), int(Status.MAXFUN)
_PRECISION, _BAD_GRADIENT = int(Status.PRECISION), int(Status.BAD_GRADIENT)
_UNBOUNDED, _NOT_FINITE = int(Status.UNBOUNDED), int(Status.NOT_FINITE)
# Iterations without progress that make a stall. A long run gets as many as its progress took. It is shorter than in
# `minimize`, since a batch waits for its last row.
_STALL_WINDOW = 50
_GROWTH = 10.0  # of D, after a step that met no positive curvature


def advance(row: Row, f: Real, step: StepTotals, test: TestTotals, budget: Budget, settings: Settings) -> Orders:
    running, t = row.status == RUNNING, row.t
    searching, finite = (
        running & (row.phase <= RETREAT),
        is_finite(f) & is_finite(step.sy + step.grad_norm + step.slope),
    )
    probing, at_origin = running & ~searching, row.phase == ORIGIN
    row.nfev = where(running, row.nfev + 1, row.nfev)
    accepted, failed, is_unbounded = judge_trial(row, searching, f, step, finite, settings)

    nowhere, secant = running & ~running, Secant(t, t)
    verdict = Verdict(nowhere, nowhere)
    if settings.is_default_test:
        secant = secant_of(row, step, test, finite)
        if maybe(probing):
            verdict = judge_probe(row, probing, f, step, secant, finite, settings)
    moves = accepted | (verdict.passes & at_origin)
    row.nit = where(moves, row.nit + 1, row.nit)
    if settings.is_default_test:
        note_step(row, accepted, secant, step.norm)
        row.size = where(accepted, typical_size(test, step.x_norm, settings), row.size)
        row.free_norm = where(accepted, test.free_norm, row.free_norm)
    _move(row, moves, f, step)
    stalls = _note_progress(row, accepted, failed, settings)
    _stop(row, verdict.passes | (moves & (row.grad_norm <= row.tolerance)), _CONVERGED)
    _stop(row, is_unbounded, _UNBOUNDED)

    probes = nowhere
    if settings.is_default_test:
        in_a_search = searching & finite & ~accepted & ~failed
        probes = choose_probe(row, accepted, in_a_search, stalls, secant, settings)
    is_probe_next = probes | verdict.goes_on
    _stop(row, ~is_probe_next & (row.cause != RUNNING), row.cause)
    _stop(row, ~is_probe_next & (row.nit >= budget.maxiter), _MAXITER)
    _stop(row, row.nfev >= budget.maxfun, _MAXFUN)

    anew = (accepted | failed | probing) & ~is_probe_next
    begin_search(row, anew)
    has_ended, descends = row.status != RUNNING, probes & (row.phase == DESCENT)
    row.t, row.multiple = where(has_ended, 0.0, row.t), where(has_ended, 1.0, row.multiple)  # it stays at its answer
    return _orders(row, moves, accepted, failed, t, step, (anew | descends) & ~has_ended, descends, settings)


def _move(row: Row, moves: Flag, f: Real, step: StepTotals) -> None:
    row.f, row.grad_norm = where(moves, f, row.f), where(moves, step.grad_norm, row.grad_norm)
    row.norm, row.x_norm = where(moves, step.norm, row.norm), where(moves, step.x_norm, row.x_norm)
    row.noise = where(moves, FADING * row.noise, row.noise)


def _note_progress(row: Row, accepted: Flag, failed: Flag, settings: Settings) -> Flag:
    """Whether the row has stalled: it makes no progress, or finds no step even along the gradient."""
    least_fall = larger(row.noise, settings.flat * smaller(row.f_start - row.f, abs(row.f)))
    has_fallen = accepted & (row.f < row.progress_f - larger(least_fall, 8 * settings.eps * abs(row.f)))
    has_flattened = accepted & (row.norm < 0.9 * row.progress_norm)
    row.progress_f = where(has_fallen, row.f, row.progress_f)
    row.progress_norm = where(has_flattened, row.norm, row.progress_norm)
    row.progress_nit = where(has_fallen | has_flattened, row.nit, row.progress_nit)
    is_idle = accepted & (row.nit - row.progress_nit >= larger(row.progress_nit, _STALL_WINDOW))
    stalls = is_idle | (failed & ~row.has_pairs)
    if maybe(stalls):
        row.cause = where(stalls, _PRECISION, row.cause)
        row.cause = where(stalls & (row.high_t < math.inf) & (row.high_f == math.inf), _NOT_FINITE, row.cause)
        row.cause = where(stalls & (row.witnesses >= WITNESSES), _BAD_GRADIENT, row.cause)
        row.cause = where(stalls & row.saw_minus_infinity, _UNBOUNDED, row.cause)
    return stalls


def _stop(row: Row, stops: Flag, status: int) -> None:
    row.status = where(stops & (row.status == RUNNING), status, row.status)


def _orders(
    row: Row,
    moves: Flag,
    accepted: Flag,
    failed: Flag,
    t: Real,
    step: StepTotals,
    turns: Flag,
    descends: Flag,
    settings: Settings,
) -> Orders:
    """Every trial takes a place in the ring of pairs, so that all rows share one head. Most leave a pair there."""
    rho, shrink, stretch = 1 / step.sy, 1 / step.ss_over_d, 1 / step.yy_times_d
    stores = accepted & (rho > 0) & is_finite(rho)
    learns = stores & (shrink > 0) & (stretch > 0) & is_finite(shrink + stretch) & settings.learns_diagonal
    row.remembered = where(failed, 0, row.remembered + 1)
    row.has_pairs = stores | (row.has_pairs & ~failed)
    # After a failed search, the row starts again along the gradient, with a step as long as a probe.
    restart = settings.probe * where(row.x_norm > 0, row.x_norm, row.unit) / row.norm
    return Orders(
        moves,
        where(stores, rho, 0.0),
        where(learns, shrink, 0.0),
        where(learns, stretch, 0.0),
        where(accepted, _GROWTH * t, 1.0),
        where(failed, restart, 0.0),
        turns,
        descends,
    )
