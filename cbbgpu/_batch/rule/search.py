"""The Wolfe search of `_solver/searches/wolfe.py`, one trial at a time, with its bracket kept in the row."""

import math
from typing import NamedTuple

from ..._solver.searches.bracket import FIRST_MARGIN, LEAST_GROWTH, MARGIN, MOST_GROWTH, SAFE_GROWTH
from ..._solver.searches.wolfe import FLAT_ARMIJO, MOST_TRIALS, PATIENCE, RETREAT_AFTER
from ..._solver.stopping.criteria import ROUNDING, ULPS
from ..._solver.stopping.faults import FAR, PLUNGE, WITNESSES
from ..._solver.stopping.words import Flag, Real, is_finite, larger, maybe, smaller, sqrt, where
from .row import RETREAT, SEARCH, Row, Settings
from .variables import StepTotals

_ARMIJO = 1e-4
_CURVATURE = 0.9
_FIRST_CURVATURE = 0.5


class Outcome(NamedTuple):
    accepted: Flag
    failed: Flag  # no step is left to try
    is_unbounded: Flag


def judge_trial(row: Row, searching: Flag, f: Real, step: StepTotals, finite: Flag, settings: Settings) -> Outcome:
    """Accepts the trial, or takes it into the bracket and chooses the next t."""
    change = f - row.f
    end_slope = step.slope + step.sy
    eps = settings.eps
    _note_noise(row, searching & finite, abs(change), step, settings)
    hidden = larger(
        row.noise, larger(settings.flat * smaller(row.f_start - row.f, abs(row.f)), ULPS * eps * abs(row.f))
    )
    is_flat = abs(change) <= hidden
    slack = larger(ULPS * eps * abs(f), hidden)
    falls = where(is_flat, end_slope <= (2 * FLAT_ARMIJO - 1) * step.slope, change <= _ARMIJO * step.slope)
    meets_armijo = finite & (step.slope < 0) & falls
    steepness = step.path_slope / step.slope
    meets_curvature = (steepness <= _FIRST_CURVATURE) | (row.has_pairs & (steepness <= _CURVATURE))
    is_bracketed = row.high_t < math.inf
    is_spent = ~is_flat & ((is_bracketed & (row.trials >= PATIENCE)) | (row.trials >= MOST_TRIALS - 1))
    has_plunged = ~row.is_confined & (f < -PLUNGE * larger(abs(row.f_start), row.norm_start))
    is_bottomless = has_plunged & ((step.x_norm > FAR) | (f < -(settings.largest**0.4)))
    is_enough = meets_curvature | is_spent | is_bottomless | (step.grad_norm <= row.tolerance)
    is_good = meets_armijo & (f - row.lowest_f <= slack) & is_enough
    accepted = searching & where(row.phase == RETREAT, finite & (change < 0), is_good)
    rejected = failed = searching & ~accepted
    if maybe(rejected):
        too_short = finite & (step.slope == 0) & (change == 0)  # to move x at all
        is_short = too_short | (meets_armijo & (step.path_slope < 0) & (f - row.low_f <= slack))
        grown = _extrapolated(row, f, step, hidden)
        _note_witness(row, rejected, change, end_slope + 2 * ROUNDING * eps * abs(step.slope), hidden)
        _narrow_bracket(row, rejected, is_short, where(finite, f, math.inf), step)
        row.saw_minus_infinity = row.saw_minus_infinity | (rejected & (f == -math.inf))
        is_bracketed = row.high_t < math.inf
        is_overdue = ((row.trials >= PATIENCE) & meets_armijo & ~is_flat) | (
            (row.trials >= RETREAT_AFTER - 1) & (row.low_t > 0)
        )
        retreats = is_bracketed & is_overdue
        is_hopeless = (retreats & (row.f - row.lowest_f <= hidden)) | (too_short & is_bracketed)
        failed = rejected & (is_hopeless | (row.phase == RETREAT) | (row.trials >= MOST_TRIALS - 1))
        t = where(retreats, row.lowest_t, where(is_bracketed, _interpolated(row, hidden), grown))
        row.t = where(rejected, t, row.t)
        row.trials = where(rejected, row.trials + 1, row.trials)
        row.phase = where(rejected & retreats, RETREAT, row.phase)
    runs_into_overflow = row.saw_minus_infinity & ~meets_curvature
    return Outcome(accepted, failed, accepted & (is_bottomless | runs_into_overflow))


def begin_search(row: Row, anew: Flag) -> None:
    row.phase = where(anew, SEARCH, row.phase)
    row.trials = where(anew, 0, row.trials)
    row.t = where(anew, 1.0, row.t)
    row.multiple = where(anew, 1.0, row.multiple)
    row.low_t = where(anew, 0.0, row.low_t)
    row.low_f = where(anew, row.f, row.low_f)
    row.low_steepness = where(anew, 1.0, row.low_steepness)
    row.high_t = where(anew, math.inf, row.high_t)
    row.lowest_t = where(anew, 0.0, row.lowest_t)
    row.lowest_f = where(anew, row.f, row.lowest_f)
    row.witnesses = where(anew, 0, row.witnesses)


def _note_noise(row: Row, is_trial: Flag, change: Real, step: StepTotals, settings: Settings) -> None:
    """A small change in f, far beyond what the slopes at both ends allow, can only be rounding."""
    is_unexplained = is_trial & (change > 10 * larger(abs(step.slope), abs(step.slope + step.sy)))
    if maybe(is_unexplained):
        # Noise may be far coarser than an ulp. Unlike a bump in f, it shows over a step too short to change the slope.
        coarse = where(abs(step.sy) <= -0.5 * step.slope, 10 * settings.allowance * abs(row.f), 0.0)
        is_small = change <= larger(coarse, 1e3 * settings.eps * larger(abs(row.f), abs(row.f_start)))
        row.noise = where(is_unexplained & is_small, larger(2 * change, row.noise), row.noise)


def _note_witness(row: Row, rejected: Flag, rise: Real, end_slope: Real, hidden: Real) -> None:
    proportion = (rise / row.t) / ((row.high_f - row.f) / row.high_t)
    is_witness = (rise > hidden) & (end_slope < 0) & (proportion > 0.5) & (proportion < 2)
    count = where(is_witness, row.witnesses + 1, 0)
    row.witnesses = where(rejected & (row.witnesses < WITNESSES), count, row.witnesses)


def _narrow_bracket(row: Row, rejected: Flag, is_short: Flag, f: Real, step: StepTotals) -> None:
    low = rejected & is_short
    high = rejected & ~is_short
    lowest = rejected & (f < row.lowest_f)
    rate = step.path_slope / row.t
    # The slope at x is that of the step as the bounds have bent it, so it comes from the trial too.
    row.low_rate = where(low, rate, where(high & (row.low_t == 0), step.slope / row.t, row.low_rate))
    row.low_steepness = where(low & (step.slope < 0), step.path_slope / step.slope, row.low_steepness)
    row.low_t = where(low, row.t, row.low_t)
    row.low_f = where(low, f, row.low_f)
    row.high_t = where(high, row.t, row.high_t)
    row.high_f = where(high, f, row.high_f)
    row.high_rate = where(high, rate, row.high_rate)
    row.lowest_t = where(lowest, row.t, row.lowest_t)
    row.lowest_f = where(lowest, f, row.lowest_f)


def _extrapolated(row: Row, f: Real, step: StepTotals, hidden: Real) -> Real:
    """Where the slope would reach 0, but only as far as f has been a parabola."""
    trapezoid = step.slope + 0.5 * step.sy
    steepness = step.path_slope / step.slope
    misfit = abs(f - row.f - trapezoid) - hidden
    growth = where(misfit > 0, larger(sqrt(abs(trapezoid / (6 * misfit))), SAFE_GROWTH), MOST_GROWTH)
    farthest = smaller(growth, MOST_GROWTH) * row.t
    secant = row.t + (row.t - row.low_t) * steepness / (row.low_steepness - steepness)
    return where(steepness < row.low_steepness, smaller(larger(secant, LEAST_GROWTH * row.t), farthest), farthest)


def _interpolated(row: Row, hidden: Real) -> Real:
    """The minimiser of the cubic through both ends of the bracket, pulled back by the parabola's where f rises."""
    width = row.high_t - row.low_t
    # Slopes as shares of that at the low end, so that their squares stay in range.
    mean = (row.high_f - row.low_f) / width / -row.low_rate
    end = row.high_rate / -row.low_rate
    bend = end - 1 - 3 * mean
    root = sqrt(bend * bend + end)
    cubic = 1 - (end + root - bend) / (end + 1 + 2 * root)
    parabola = 0.5 / (1 + mean)
    pulled = where(cubic < parabola, cubic, where(is_finite(cubic), (cubic + parabola) / 2, parabola))
    share = where(abs(row.high_f - row.f) <= hidden, 1 / (1 + end), where(mean > 0, pulled, cubic))
    share = where((row.high_f < math.inf) & (row.low_rate < 0), where(share >= 0, share, 0.5), MARGIN)
    kept = where(row.trials == 0, larger(share, FIRST_MARGIN), larger(share, MARGIN))
    return row.low_t + smaller(kept, 1 - MARGIN) * width
