"""One step of a row's scalars: from the totals of its trial to the orders for its vectors."""

from typing import NamedTuple

from ..._solver.rounding import FADING
from ..._solver.stopping.criteria import ROUNDING
from ..._solver.stopping.words import Flag, Real, is_finite, larger, maybe, where
from ..._status import Status
from .candidates import begin_confirmation, note_step, start_afresh
from .confirmation import Verdict, judge_probe
from .newton import Conjugation
from .progress import note_gain, note_progress
from .row import CONJUGATE, GROWTH, LEAP, NEAR_ORIGIN, NUDGE, PLATEAU, RETREAT, RUNNING, Budget, Row, Settings
from .search import Outcome, begin_search, judge_trial
from .variables import Orders, StepTotals, TestTotals

_CONVERGED = int(Status.CONVERGED)
_MAXITER = int(Status.MAXITER)
_MAXFUN = int(Status.MAXFUN)
_UNBOUNDED = int(Status.UNBOUNDED)


def advance(row: Row, f: Real, step: StepTotals, test: TestTotals, budget: Budget, settings: Settings) -> Orders:
    running = row.status == RUNNING
    nowhere = running & ~running
    finite = is_finite(f) & is_finite(step.sy + step.grad_norm + step.slope)
    searching = running & (row.phase <= RETREAT)
    probing = running & ~searching
    row.nfev = where(running, row.nfev + 1, row.nfev)

    search = judge_trial(row, searching, f, step, finite, settings)
    verdict = Verdict(nowhere, nowhere, nowhere, nowhere, row.t, nowhere)
    conjugation = Conjugation(nowhere, nowhere, nowhere, nowhere)
    if settings.is_default_test and maybe(probing):
        verdict, conjugation = judge_probe(row, probing, f, step, test, finite, settings)
        has_a_valley = conjugation.has_ended & ~verdict.passes  # down which the next search goes
        fall = where(has_a_valley, row.decrement, larger(row.f - f, -step.slope / 2))
        note_gain(row, verdict.gains | has_a_valley, fall, settings)
        start_afresh(row, verdict.gains | has_a_valley)
    moves = search.accepted | verdict.gains
    row.nit = where(moves, row.nit + 1, row.nit)
    if settings.is_default_test:
        note_step(row, search.accepted, f, step, test)
    _move(row, moves, f, step)
    stalls = note_progress(row, search, budget, settings)
    learning = _learning(row, search, search.failed & ~stalls, verdict.gains, conjugation, step, settings)

    begins = nowhere
    if settings.is_default_test:
        _stop(row, verdict.passes, _CONVERGED)
        in_a_search = searching & finite & ~search.accepted & ~search.failed
        is_new = search.accepted | (verdict.gains & (row.norm == 0))
        begins = begin_confirmation(row, is_new, in_a_search, stalls, step, settings)
    else:
        _stop(row, moves & (row.grad_norm <= row.tolerance), _CONVERGED)
    aims = begins | verdict.goes_on
    _stop(row, search.is_unbounded, _UNBOUNDED)
    probes = aims | conjugation.goes_on
    _stop(row, ~probes & (row.cause != RUNNING), row.cause)
    _stop(row, ~probes & (row.nit >= budget.maxiter), _MAXITER)
    _stop(row, row.nfev >= budget.maxfun, _MAXFUN)

    anew = (search.accepted | search.failed | probing) & ~probes
    begin_search(row, anew)
    goes_on = row.status == RUNNING  # a row that has ended stays at its answer
    row.t = where(goes_on, where(aims, 1.0, row.t), 0.0)
    row.multiple = where(goes_on, where(aims, 0.0, row.multiple), 1.0)
    turns = anew | conjugation.begins | conjugation.stores
    return _orders(row, moves, turns & goes_on, aims & goes_on, begins, learning, verdict, settings)


def _move(row: Row, moves: Flag, f: Real, step: StepTotals) -> None:
    row.f = where(moves, f, row.f)
    row.grad_norm = where(moves, step.grad_norm, row.grad_norm)
    row.norm = where(moves, step.norm, row.norm)
    row.x_norm = where(moves, step.x_norm, row.x_norm)
    row.noise = where(moves, FADING * row.noise, row.noise)


def _stop(row: Row, stops: Flag, status: int) -> None:
    row.status = where(stops & (row.status == RUNNING), status, row.status)


class Learning(NamedTuple):
    """The `Orders` for the pairs and for D."""

    rho: Real
    shrink: Real
    stretch: Real
    growth: Real
    restart: Real
    left_factor: Real
    other_factor: Real


def _learning(
    row: Row,
    search: Outcome,
    restarts: Flag,
    gains: Flag,
    conjugation: Conjugation,
    step: StepTotals,
    settings: Settings,
) -> Learning:
    """Every trial takes a place in the ring of pairs, so that all rows share one head. Most leave a pair there."""
    rho = 1 / step.sy
    shrink = 1 / step.ss_over_d
    stretch = 1 / step.yy_times_d
    stores = (search.accepted | conjugation.stores) & (rho > 0) & is_finite(rho)
    learns = (
        stores & search.accepted & (shrink > 0) & (stretch > 0) & is_finite(shrink + stretch) & settings.learns_diagonal
    )
    forgets = restarts | gains | conjugation.begins
    row.remembered = where(forgets, 0, row.remembered + 1)
    row.has_pairs = stores | (row.has_pairs & ~forgets)
    # After a failed search, the row starts again along the gradient, with a step as long as a probe.
    restart = settings.probe * where(row.x_norm > 0, row.x_norm, 1.0) / row.norm
    # After a gain, its variables and the others each take the step that their probe measured.
    rescales = gains & (row.phase == LEAP)
    other_factor = where(rescales, where(row.usual_length > 0, row.usual_length, row.length), 1.0)
    return Learning(
        rho=where(stores, rho, 0.0),
        shrink=where(learns, shrink, 0.0),
        stretch=where(learns, stretch, 0.0),
        growth=where(search.accepted, GROWTH * row.t, 1.0),
        restart=where(restarts, restart, 0.0),
        left_factor=where(rescales & settings.learns_diagonal, row.length, other_factor),
        other_factor=other_factor,
    )


def _orders(
    row: Row,
    moves: Flag,
    turns: Flag,
    aims: Flag,
    begins: Flag,
    learning: Learning,
    verdict: Verdict,
    settings: Settings,
) -> Orders:
    is_downhill = row.phase <= LEAP
    least_share = where(is_downhill, ROUNDING * settings.eps + 0 * row.t, 0.0)
    idle_multiple = where(row.phase == NUDGE, 1 - settings.eps**0.5, 1 - least_share)
    return Orders(
        moves=moves,
        rho=learning.rho,
        shrink=learning.shrink,
        stretch=learning.stretch,
        growth=learning.growth,
        restart=learning.restart,
        left_factor=learning.left_factor,
        other_factor=learning.other_factor,
        turns=turns,
        along_pairs=where(row.phase == CONJUGATE, 0.0, 1 + 0 * learning.other_factor),
        aims=aims,
        keeps_all=begins | verdict.keeps_all,
        clearing_ratio=verdict.clearing_ratio,
        clears_blocked=verdict.clears_blocked,
        length=where(is_downhill, row.length, 0.0),
        least_share=least_share,
        multiple=where(row.phase >= NEAR_ORIGIN, row.length, 1.0),
        idle_multiple=where(row.phase == PLATEAU, row.length, idle_multiple),
    )
