"""The one door to success of `_solver/stopping/confirmation.py`, with each probe as a trial of its own.

A row's `length` is the multiple of D q that a probe takes, or on a ray or a plateau the factor on x.
"""

import math
from typing import NamedTuple

from ..._solver.stopping.confirmation import (
    FARTHEST,
    HALF_WAY,
    LEAST_GROWTH,
    LEVEL,
    LINEAR,
    MARGIN,
    MOST_PROBES,
    MOST_ROUNDS,
    PAST_A_KINK,
    PLATEAU_DEPTH,
    ROUNDING,
    SHORTEST,
    SLACK,
    STRETCH,
    TRAVEL,
    VALLEY,
    WILD,
)
from .row import INFINITY, LEAP, NEAR_ORIGIN, NUDGE, ORIGIN, PLATEAU, ROUND, Flag, Real, Row, Settings
from .variables import StepTotals, TestTotals, reach_of
from .words import larger, maybe, smaller, sqrt, where


class Verdict(NamedTuple):
    """If none of the first three holds, the row goes back to its search."""

    passes: Flag
    gains: Flag  # the probe is a lower point to start again from
    goes_on: Flag  # with another probe
    keeps_all: Flag  # and that one takes all the variables
    clearing_ratio: Real  # or else those left after a `Sieve` with this ratio
    clears_blocked: Flag  # and without those that met a bound


def judge_probe(
    row: Row, probing: Flag, f: Real, step: StepTotals, test: TestTotals, finite: Flag, settings: Settings
) -> Verdict:
    phase = row.phase
    rise = where(finite, f - row.f, math.inf)
    row.probes = where(probing, row.probes + 1, row.probes)
    row.trials = where(probing, row.trials + 1, row.trials)
    verdict = _judge_round(row, probing & (phase == ROUND), rise, step, test, settings)
    passes, gains, goes_on, keeps_all, ratio, clears_blocked = verdict
    if maybe(probing & (phase != ROUND)):
        leaps, tries_again = _judge_leap(row, probing & (phase == LEAP), rise, step, settings)
        is_at_origin, follows_the_ray = _judge_ray(row, probing, phase, rise, step, settings)
        is_nudged = probing & (phase == NUDGE)
        has_no_edge, is_off_a_plateau = _judge_plateau(row, probing & (phase == PLATEAU), rise, settings)
        _begin_plateau(row, is_nudged)
        passes = passes | has_no_edge | (is_nudged & (test.idle == 0))
        gains = leaps | is_at_origin | is_off_a_plateau
        goes_on = goes_on | tries_again | follows_the_ray | is_nudged | (probing & (phase == PLATEAU))
        keeps_all = keeps_all | follows_the_ray
        ratio = where(is_nudged, 1.0, ratio)
    goes_on = goes_on & ~passes & ~gains & (row.trials < MOST_PROBES) & (row.probes < 2 * MOST_ROUNDS)
    return Verdict(passes & row.has_no_valley, gains, goes_on, keeps_all, ratio, clears_blocked)


# What is negligible.


def _beside_f(row: Row, fall_so_far: Real, settings: Settings) -> Real:
    return larger(settings.negligible * abs(row.f), TRAVEL * settings.stiff_share**2 * fall_so_far)


def _negligible(row: Row, energy: Real, settings: Settings) -> Real:
    """`energy` is the change in f from moving the variables by their own size."""
    beside_x = larger(energy, 0.0)
    by_size = smaller(settings.negligible * abs(row.f), settings.flat_share**2 * beside_x)
    by_fall = smaller(_beside_f(row, row.travel, settings), settings.stiff_share**2 * beside_x)
    return larger(larger(by_size, by_fall), settings.eps**1.5 * abs(row.f))


def _hidden(row: Row, settings: Settings) -> Real:
    return larger(larger(row.noise, settings.allowance * abs(row.f)), _beside_f(row, row.f_start - row.f, settings))


# The evidence of the steps.


def is_near(row: Row, settings: Settings) -> Flag:
    is_near_in_x = larger(row.longest / settings.flat_share, 1 / settings.stiff_share) <= row.reach
    is_near_in_f = row.rate * larger(row.longest / VALLEY, 1.0) <= 2 * _beside_f(row, row.travel, settings)
    is_rounding = 2 * ROUNDING * settings.eps * row.reach >= 1
    return (is_near_in_x & (is_near_in_f | is_rounding)) | (row.rate * row.longest <= settings.eps**1.5 * abs(row.f))


# The evidence of the probes.


def begin_rounds(row: Row, begins: Flag, length: Real, to_the_limit: Real) -> None:
    row.phase = where(begins, ROUND, row.phase)
    row.length = where(begins, length, row.length)
    row.allowed = where(begins, to_the_limit, row.allowed)
    row.usual_length = where(begins, 0.0, row.usual_length)
    row.is_noisy = row.is_noisy & ~begins
    row.has_no_valley = row.has_no_valley | begins
    _begin_bracket(row, begins)


def _begin_bracket(row: Row, begins: Flag) -> None:
    row.trials = where(begins, 0, row.trials)
    row.low_t = where(begins, 0.0, row.low_t)
    row.high_t = where(begins, math.inf, row.high_t)


def _judge_round(row: Row, judges: Flag, rise: Real, step: StepTotals, test: TestTotals, settings: Settings) -> Verdict:
    """The probe is too long, too short, shows a gain, or clears some variables. `reach` is in multiples of it."""
    fall, bend = -step.slope, step.sy
    share = where(bend > 0, fall / bend, math.inf)
    gain = where(fall > 0, share * fall / 2, 0.0)
    reach = reach_of(test)
    is_first = row.usual_length == 0
    is_at_a_limit = is_first & (row.allowed > 0)
    overshoot = where(is_first & ~is_at_a_limit, PAST_A_KINK + 0 * row.f, HALF_WAY)
    # The bend may come from other variables than the slope does. The changes in the gradient cannot overstate it.
    energy = smaller(reach * reach * bend, test.stiffness / bend * test.stiffness)
    own = larger(_negligible(row, energy, settings), row.allowed)
    tolerated = larger(ROUNDING * settings.eps * fall * reach, own)
    tolerated = where(row.is_noisy, larger(tolerated, _beside_f(row, row.f_start - row.f, settings)), tolerated)

    hidden = _hidden(row, settings)
    has_plunged = rise < -tolerated - hidden - fall
    is_far = STRETCH * share <= 1
    lowest = smaller(where(is_far, 0.45 * bend, 0.2 * bend), bend) - hidden
    highest = larger(where(is_far, 0.55 * bend, bend), 0.0) + hidden
    is_convex = (rise < math.inf) & (lowest <= rise + fall) & (rise + fall <= highest)
    is_wild = (WILD * share <= 1) & (bend < 10 * hidden) & (SHORTEST * settings.eps * reach < 1)
    is_convex = is_convex & ~is_wild
    has_turned = is_convex & (bend > 0) & (bend >= overshoot * fall)
    is_blocked = is_convex & ~has_turned & (2 * test.blocked_fall > fall)
    is_small = (test.blocked_fall <= 2 * overshoot * tolerated) & (~has_turned | (gain <= tolerated))
    clears = judges & (has_turned | is_blocked) & is_small
    enough = 2 * overshoot * tolerated
    is_enough = is_convex & (fall >= 0.9 * enough) & (share < STRETCH)
    shows_a_gain = judges & ~clears & (has_plunged | has_turned | is_blocked | is_enough)
    leaps = shows_a_gain & (row.is_stuck | ~is_first) & ~row.is_noisy
    brackets = judges & ~clears & ~shows_a_gain

    settles = clears & has_turned
    flat = row.latest_longest * share
    is_in_sight = (flat <= settings.probe * reach) | (row.stretch_from <= sqrt(VALLEY * tolerated))
    row.has_no_valley = where(settles & is_first & row.is_stuck, is_in_sight, row.has_no_valley)
    row.usual_length = where(settles & is_first, larger(share, settings.eps) * row.length, row.usual_length)
    row.allowed = where(settles, larger(own, SLACK * gain), where(leaps, tolerated, row.allowed))
    ratio = where(settles, sqrt(bend / 2 / where(row.allowed > 0, row.allowed, bend)), math.inf)
    is_done = clears & ((test.least_change == 0) | (test.least_change * ratio < 1))
    _begin_bracket(row, clears | leaps)
    row.phase = where(is_done, NUDGE, row.phase)

    row.low_t = where(brackets & is_convex, row.length, row.low_t)
    row.high_t = where(brackets & ~is_convex, row.length, row.high_t)
    wanted = where(fall < 0.9 * enough, enough / fall, math.inf)
    straight = smaller(fall / abs(bend), 1 / settings.eps) / STRETCH
    longer = row.length * smaller(wanted, larger(larger(settings.probe * reach, straight), LEAST_GROWTH))
    length = where(is_convex, smaller(longer, settings.largest), row.length / STRETCH)
    length = where((row.low_t < length) & (length < row.high_t), length, sqrt(row.low_t) * sqrt(row.high_t))
    leap = row.length * where(has_plunged | is_blocked, 1.0, share)
    row.length = where(brackets, length, where(leaps, leap, row.length))
    row.phase = where(leaps, LEAP, row.phase)
    passes = is_done & ((test.idle == 0) | (row.nit == 0))
    nowhere = judges & ~judges
    return Verdict(passes, nowhere, clears | leaps | brackets, nowhere, ratio, clears)


def _judge_leap(row: Row, leaps: Flag, rise: Real, step: StepTotals, settings: Settings) -> tuple[Flag, Flag]:
    """Whether f really fell at the minimum that a probe foresaw, and if not, whether to probe again."""
    fall = -step.slope
    unresolved = larger(row.noise, 8 * settings.eps * abs(row.f))
    is_credible = (-rise <= 2 * fall) | (-rise > _hidden(row, settings))
    is_hidden_gain = (abs(rise) <= unresolved) & (abs(fall - step.sy) <= LEVEL * fall) & (fall > 2 * row.allowed)
    gains = leaps & (is_hidden_gain | (is_credible & (rise < -larger(row.allowed / 2, unresolved))))
    shortens = leaps & ~gains & (fall > 10 * row.allowed) & ((step.sy > fall) | (rise > _hidden(row, settings)))
    is_noise = leaps & ~gains & ~shortens
    row.length = where(shortens, row.length / 10, where(is_noise, MARGIN * row.length, row.length))
    row.allowed = where(is_noise & (row.usual_length == 0), 0.0, row.allowed)
    row.phase = where(is_noise, ROUND, row.phase)
    row.is_noisy = row.is_noisy | is_noise
    return gains, shortens | is_noise


def _begin_plateau(row: Row, begins: Flag) -> None:
    row.phase = where(begins, PLATEAU, row.phase)
    row.length = where(begins, 0.5**PLATEAU_DEPTH, row.length)
    row.low_t = where(begins, 0.5**PLATEAU_DEPTH, row.low_t)
    row.high_t = where(begins, 1.0, row.high_t)


def _judge_plateau(row: Row, judges: Flag, rise: Real, settings: Settings) -> tuple[Flag, Flag]:
    """Whether the plateau has no lower edge towards 0, and whether the probe has found one."""
    hidden = _hidden(row, settings)
    gains = judges & (rise < -hidden)
    row.high_t = where(judges & (rise <= hidden), row.length, row.high_t)
    row.low_t = where(judges & (rise > hidden), row.length, row.low_t)
    row.length = where(judges, sqrt(row.low_t * row.high_t), row.length)
    return judges & ~gains & (row.high_t <= 2.5 * row.low_t), gains


# Minima at 0 and at infinity.


def _judge_ray(
    row: Row, probing: Flag, phase: Real, rise: Real, step: StepTotals, settings: Settings
) -> tuple[Flag, Flag]:
    """Whether the probe is a minimiser at 0, and whether another is to follow."""
    eps = settings.eps
    is_no_higher = rise <= 8 * eps * abs(row.f)
    share = step.norm / row.norm
    is_regular = (share <= eps * eps * eps) | ((share >= LINEAR * eps * eps) & (share <= eps))
    goes_to_origin = probing & (phase == NEAR_ORIGIN) & (rise < math.inf) & (step.path_slope <= 0) & is_regular
    is_at_origin = probing & (phase == ORIGIN) & is_no_higher & (step.norm == 0)

    is_fading = (step.path_slope <= 0) & (share * row.length * sqrt(row.length) <= 1)
    is_levelling = probing & (phase == INFINITY) & is_no_higher & is_fading
    to_the_limit = larger(-rise, 8 * eps * abs(row.f + rise))
    goes_out = is_levelling & (step.path_slope < 0) & (row.length * row.length <= settings.largest**FARTHEST)
    has_levelled = is_levelling & ~goes_out & (-step.path_slope <= eps * to_the_limit)
    row.phase = where(goes_to_origin, ORIGIN, row.phase)
    row.length = where(goes_to_origin, 0.0, where(goes_out, row.length * row.length, row.length))
    begin_rounds(row, has_levelled, 1 + 0 * row.f, 2 * to_the_limit)
    return is_at_origin, goes_to_origin | goes_out | has_levelled
