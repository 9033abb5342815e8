"""The one door to success of `_solver/stopping/confirmation.py`, with each probe as a trial of its own.

A ROUND clears variables. If it foresees a gain, a LEAP goes there. Variables whose gradient is 0 get a NUDGE, and those
that do not respond are searched for the edge of a PLATEAU. A row's `length` is the multiple of D q that a probe takes,
or on a plateau the factor on x. Last come the CONJUGATE probes of a small problem.
"""

import math
from typing import NamedTuple

from ..._solver.stopping import criteria
from ..._solver.stopping.confirmation import HALF_WAY, MOST_ROUNDS, PAST_A_KINK, SLACK
from ..._solver.stopping.criteria import MUCH, ROUNDING, VALLEY
from ..._solver.stopping.lengths import MOST_PROBES
from ..._solver.stopping.words import Flag, Real, larger, maybe, smaller, sqrt, where
from .lengths import Probe, begin_bracket, begin_plateau, judge_leap, judge_plateau, narrow_bracket
from .newton import Conjugation, judge_conjugate
from .rays import judge_ray
from .row import CONJUGATE, LEAP, NUDGE, PLATEAU, ROUND, Row, Settings
from .variables import StepTotals, TestTotals, reach_of


class Verdict(NamedTuple):
    """If none of the first three holds, and no conjugate probe follows, the row goes back to its search."""

    passes: Flag
    gains: Flag  # the probe is a lower point to start again from
    goes_on: Flag  # with another probe
    keeps_all: Flag  # and that one takes all the variables
    clearing_ratio: Real  # or else those left after a `Sieve` with this ratio
    clears_blocked: Flag  # and without those that met a bound


def judge_probe(
    row: Row, probing: Flag, f: Real, step: StepTotals, test: TestTotals, finite: Flag, settings: Settings
) -> tuple[Verdict, Conjugation]:
    phase = row.phase
    probe = _probe_of(row, f, step, test, finite, settings)
    row.probes = where(probing, row.probes + 1, row.probes)
    row.trials = where(probing, row.trials + 1, row.trials)
    verdict = _judge_round(row, probing & (phase == ROUND), probe, test, settings)
    passes, gains, goes_on, keeps_all, ratio, clears_blocked = verdict

    if maybe(probing & (phase != ROUND)):
        leaps = probing & (phase == LEAP)
        has_leapt, leaps_again = judge_leap(row, leaps, probe)
        _allow_for_noise(row, leaps & ~has_leapt & ~leaps_again)

        is_on_a_plateau = probing & (phase == PLATEAU)
        is_off_it, looks_again = judge_plateau(row, is_on_a_plateau, probe)
        is_nudged = probing & (phase == NUDGE)
        begin_plateau(row, is_nudged)
        ratio = where(is_nudged, 1.0, ratio)

        ray = judge_ray(row, probing, probe.rise, step, settings)
        begin_rounds(row, ray.has_levelled, 1.0, 2 * ray.fall)
        row.is_at_infinity = row.is_at_infinity | ray.has_levelled
        keeps_all = ray.goes_on | ray.has_levelled

        passes = passes | (is_nudged & (test.idle == 0)) | (is_on_a_plateau & ~is_off_it & ~looks_again)
        gains = has_leapt | is_off_it | ray.is_at_origin
        goes_on = goes_on | leaps | is_nudged | looks_again | keeps_all
    goes_on = goes_on & ~passes & ~gains & (row.trials < MOST_PROBES) & (row.probes < 2 * MOST_ROUNDS)

    begins = passes & ~row.is_at_infinity & (row.norm > 0) & (settings.directions > 0)
    negligible = _negligible(row, row.travel / MUCH**2, probe, test, settings)
    allowed = _allowed(row, negligible, test.rate * probe.reach, settings)
    conjugation = judge_conjugate(row, begins, probing & (phase == CONJUGATE), probe, test, allowed, settings)
    passes = (passes & ~begins & row.has_no_valley) | (conjugation.has_ended & (row.decrement == 0))
    return Verdict(passes, gains, goes_on, keeps_all, ratio, clears_blocked), conjugation


# What is negligible.


def _negligible(row: Row, fall_so_far: Real, probe: Probe, test: TestTotals, settings: Settings) -> Real:
    # The bend may come from other variables than the slope does. The changes in the gradient cannot overstate it.
    energy = smaller(probe.reach * probe.reach * probe.bend, test.stiffness / probe.bend * test.stiffness)
    energy = larger(energy, 0.0)
    return criteria.negligible_fall(row.f, fall_so_far, energy, energy, settings)


def _allowed(row: Row, negligible: Real, fall_over_x: Real, settings: Settings) -> Real:
    """That, or the fall from moving x by its rounding, or noise that has been met."""
    allowed = larger(ROUNDING * settings.eps * fall_over_x, negligible)
    return where(row.is_noisy, larger(allowed, criteria.most_noise(row.f, row.f_start - row.f, settings)), allowed)


def _probe_of(row: Row, f: Real, step: StepTotals, test: TestTotals, finite: Flag, settings: Settings) -> Probe:
    fall = -step.slope
    share = where(step.sy > 0, fall / step.sy, math.inf)
    unresolved = larger(row.noise, criteria.last_digits(row.f, settings))
    doubtful = larger(settings.allowance * abs(row.f), criteria.most_noise(row.f, row.f_start - row.f, settings))
    return Probe(
        rise=where(finite, f - row.f, math.inf),
        fall=fall,
        bend=step.sy,
        share=share,
        gain=where(fall > 0, share * fall / 2, 0.0),
        reach=reach_of(test),
        unresolved=unresolved,
        doubtful=larger(unresolved, doubtful),
    )


# The evidence of the steps.


def is_near(row: Row, settings: Settings) -> Flag:
    return criteria.is_near(row.f, row.travel, row.rate, row.reach, 1.0, row.longest, settings)


def _has_no_valley(row: Row, probe: Probe, allowed: Real, settings: Settings) -> Flag:
    is_in_sight = row.latest_longest * probe.share <= settings.probe * probe.reach
    return ~row.is_stuck | is_in_sight | (row.stretch_from <= sqrt(VALLEY * allowed))


# The evidence of the probes.


def begin_rounds(row: Row, begins: Flag, length: Real, to_the_limit: Real) -> None:
    row.phase = where(begins, ROUND, row.phase)
    row.length = where(begins, length, row.length)
    row.allowed = where(begins, to_the_limit, row.allowed)
    row.usual_length = where(begins, 0.0, row.usual_length)
    row.is_noisy = row.is_noisy & ~begins
    row.is_at_infinity = row.is_at_infinity & ~begins
    row.has_no_valley = row.has_no_valley | begins
    begin_bracket(row, begins)


def _judge_round(row: Row, judges: Flag, probe: Probe, test: TestTotals, settings: Settings) -> Verdict:
    """The probe clears some variables, or foresees a gain, or is too long or too short."""
    is_first = row.usual_length == 0
    overshoot = where(is_first & ~row.is_at_infinity, PAST_A_KINK + 0 * row.t, HALF_WAY)
    negligible = larger(_negligible(row, row.travel, probe, test, settings), row.allowed)
    allowed = _allowed(row, negligible, probe.fall * probe.reach, settings)
    enough = 2 * overshoot * allowed

    fits = criteria.is_local(probe, probe.doubtful)
    has_turned = fits & (probe.bend > 0) & (probe.bend >= overshoot * probe.fall)
    is_blocked = fits & ~has_turned & (2 * test.blocked_fall > probe.fall)
    is_short = probe.fall < 0.9 * enough
    clears = judges & (test.blocked_fall <= enough) & (is_blocked | (has_turned & (probe.gain <= allowed)))
    is_over = has_turned | is_blocked | (fits & ~is_short & (probe.share < MUCH * MUCH))
    # A gain in the first round is one that the method will find by itself.
    leaps = judges & is_over & ~clears & (row.is_stuck | ~is_first) & ~row.is_noisy

    settles = clears & has_turned
    row.has_no_valley = where(settles & is_first, _has_no_valley(row, probe, allowed, settings), row.has_no_valley)
    row.usual_length = where(settles & is_first, larger(probe.share, settings.eps) * row.length, row.usual_length)
    row.allowed = where(settles, larger(negligible, SLACK * probe.gain), where(leaps, allowed, row.allowed))
    ratio = where(settles, sqrt(probe.bend / 2 / where(row.allowed > 0, row.allowed, probe.bend)), math.inf)
    is_done = clears & ((test.least_change == 0) | (test.least_change * ratio < 1))

    narrow_bracket(row, judges & ~is_over, probe, fits, where(is_short, enough / probe.fall, math.inf), settings)
    begin_bracket(row, clears | leaps)
    row.length = where(leaps & ~is_blocked, probe.share * row.length, row.length)
    row.phase = where(leaps, LEAP, where(is_done, NUDGE, row.phase))
    passes = is_done & ((test.idle == 0) | (row.nit == 0))
    nowhere = judges & ~judges
    return Verdict(passes, nowhere, clears | leaps | (judges & ~is_over), nowhere, ratio, clears)


def _allow_for_noise(row: Row, is_noise: Flag) -> None:
    """f did not fall as the gradient said. The round is tried once more, with as much allowed as ever is."""
    row.length = where(is_noise, MUCH * row.length, row.length)
    row.allowed = where(is_noise & (row.usual_length == 0), 0.0, row.allowed)
    row.phase = where(is_noise, ROUND, row.phase)
    row.is_noisy = row.is_noisy | is_noise
