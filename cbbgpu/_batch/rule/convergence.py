"""The default convergence test of `_solver/stopping/convergence.py`, with each probe as a trial of its own."""

import math
from typing import NamedTuple

from ..._solver.precision import LAX
HOLD, SHRUNK = 5, 1e-2
from ..._solver.stopping.curvature import FAST, REST, REST_SHARE, STRETCH
LINEAR, MARGIN, OUTWARD, ULPS = .3, 100., 32., 1e3
from .row import DESCENT, INFINITY, NEAR_ORIGIN, ORIGIN, Flag, Real, Row, Settings
from .variables import StepTotals, TestTotals
from .words import larger, maybe, smaller, sqrt, where


class Secant(NamedTuple):
    """Two inverse curvatures that a trial shows. Both are inf if it shows none."""

    short: Real
    long: Real


class Verdict(NamedTuple):
    passes: Flag
    goes_on: Flag  # with another probe


def secant_of(row: Row, step: StepTotals, test: TestTotals, finite: Flag) -> Secant:
    sy, ratio = step.sy / row.size / row.norm, row.size / row.norm
    shows = finite & (sy != 0) & (test.yy > 0)
    short = larger(sy / test.yy, sqrt(test.ss / test.yy) / 30)  # where f is not convex, s.y may be near 0 by chance
    return Secant(where(shows, ratio * short, math.inf), where(shows, ratio * test.ss / abs(sy), math.inf))


def typical_size(test: TestTotals, x_norm: Real, settings: Settings) -> Real:
    root = smaller(test.weighted_root / test.weight, test.root / test.free)
    least = settings.least_size * larger(test.free_norm, settings.least_size * x_norm)
    return larger(root * root * (root * root), least)


def note_step(row: Row, moved: Flag, secant: Secant, norm: Real) -> None:
    """Takes in the curvature of an accepted step, before the row takes its `norm`."""
    shortens, lengthens = moved & (secant.short > 0), moved & (secant.long < math.inf)
    latest_shortest = where(shortens, smaller(secant.short, row.latest_shortest), row.latest_shortest)
    latest_longest = where(lengthens, larger(secant.long, row.latest_longest), row.latest_longest)
    has_halved, ends = moved & (norm < 0.5 * row.halved_to), moved & (STRETCH * norm < row.stretch_from)
    row.halved_to, row.halved_nit = where(has_halved, norm, row.halved_to), where(has_halved, row.nit, row.halved_nit)
    after_a_plunge = where(STRETCH * norm < row.norm, math.inf, latest_shortest)
    row.shortest = where(ends, after_a_plunge, smaller(latest_shortest, row.shortest))
    row.longest = where(ends, latest_longest, larger(latest_longest, row.longest))
    row.latest_shortest, row.latest_longest = where(ends, math.inf, latest_shortest), where(ends, 0.0, latest_longest)
    row.stretch_from = where(ends, norm, row.stretch_from)
    row.last_stretch_nit = where(ends, row.stretch_nit, row.last_stretch_nit)
    row.stretch_nit = where(ends, row.nit, row.stretch_nit)


def choose_probe(row: Row, moved: Flag, in_a_search: Flag, stalled: Flag, secant: Secant, settings: Settings) -> Flag:
    """Whether the next trial is a probe. If so it sets the row's phase, and the trial."""
    stiff = row.norm * row.shortest / row.size  # the gradient as a share of the stiffest one
    is_near = (stiff <= settings.stiff_share) & (row.norm * row.longest <= settings.flat_share * row.size)
    is_spike = row.norm > 2 * row.halved_to
    row.near_since = where(moved & is_near & (row.near_since < 0), row.nit, row.near_since)
    row.near_since = where(moved & ~is_near & ~is_spike, -1, row.near_since)
    has_fallen = moved & (row.norm <= settings.stiff_share * row.norm_start)
    probes = (moved & is_near) | has_fallen | in_a_search | stalled
    if maybe(probes):
        idle = row.nit - row.halved_nit
        is_at_rest = (idle >= REST) & (idle * round(1 / REST_SHARE) >= row.nit)
        is_gaining = (row.nit - row.last_stretch_nit <= FAST) & (stiff > settings.floor)
        has_held = (row.nit >= row.near_since + HOLD) & ~is_gaining
        has_settled = moved & is_near & (is_at_rest | has_held | (stiff <= settings.eps * settings.eps))
        # A search that keeps trying may be looking for nothing: x0 is the answer, or the gradient is all rounding.
        share = row.norm * smaller(secant.short, row.shortest) / row.size
        is_restart = (row.nit == 0) & (row.trials == 1) & (share <= LAX * settings.stiff_share)
        is_in_vain = in_a_search & (is_restart | ((row.nit > 0) & (row.trials == HOLD) & (share <= settings.floor)))
        descends = stalled | ((has_settled | is_in_vain) & (row.norm < row.probe_below))
        has_shrunk = row.size < SHRUNK * row.unit
        is_out_of_sight = row.norm * row.longest > settings.probe * row.size
        to_infinity = has_fallen & ~descends & ~has_shrunk & is_out_of_sight & (row.norm <= row.infinity_below)
        to_origin = has_fallen & ~descends & ~to_infinity & (row.size < row.origin_below)
        _aim_descent(row, descends, stalled, is_in_vain, settings)
        row.infinity_below = where(to_infinity, row.norm / 10, row.infinity_below)
        row.origin_below = where(to_origin, row.size / 10, row.origin_below)
        row.phase = where(to_infinity, INFINITY, where(to_origin, NEAR_ORIGIN, row.phase))
        row.multiple = where(to_infinity, OUTWARD, where(to_origin, settings.eps * settings.eps, row.multiple))
        row.t = where(to_infinity | to_origin, 0.0, row.t)
        probes = descends | to_infinity | to_origin
    return probes


def _aim_descent(row: Row, descends: Flag, stalled: Flag, in_vain: Flag, settings: Settings) -> None:
    # At a stall large variables count in full, and rounding may hide a minimiser at 0.
    whole = larger(row.free_norm, settings.least_size * settings.least_size * row.x_norm)
    row.size = where(stalled, larger(whole, math.sqrt(settings.eps) * row.unit), row.size)
    row.longest = where(stalled, row.latest_longest, row.longest)
    full = row.size / row.norm
    step = where(row.longest > 0, smaller(MARGIN * row.longest, settings.probe * full), settings.probe * full)
    row.t = where(descends, larger(step, ULPS * settings.eps * full), row.t)
    row.phase, row.is_lax = where(descends, DESCENT, row.phase), where(descends, stalled | in_vain, row.is_lax)
    row.probe_below = where(descends, row.norm / 2, row.probe_below)


def judge_probe(
    row: Row, probing: Flag, f: Real, step: StepTotals, secant: Secant, finite: Flag, settings: Settings
) -> Verdict:
    """Whether a probe passes the row, or leads to another."""
    descent, eps = probing & (row.phase == DESCENT), settings.eps
    stiff = row.norm * smaller(row.shortest, secant.short) / row.size
    flat = row.norm * larger(row.longest, secant.long) / row.size
    is_near = (stiff <= settings.stiff_share) & (flat <= settings.flat_share)
    is_near = is_near | (row.is_lax & (stiff <= LAX * settings.stiff_share) & (flat <= settings.probe))
    turns = finite & (step.sy > 0) & (secant.long <= 0.1 * row.t)
    # It is shortened if it has left the domain of f, or met a wall far stiffer than any curvature known.
    shorter = larger(where(finite, MARGIN * secant.long, row.t / MARGIN), ULPS * eps * row.size / row.norm)
    shortens = descent & (shorter <= 0.1 * row.t) & (~finite | (shorter <= row.shortest))

    is_no_higher = finite & (f <= row.f + 8 * eps * abs(row.f))
    end_slope, share = step.slope + step.sy, step.norm / row.norm
    # Near 0, f must still rise towards x, and be either the quadratic that it is at x or have no quadratic part.
    is_regular = (share <= eps * eps * eps) | ((share >= LINEAR * eps * eps) & (share <= eps))
    goes_to_origin = probing & (row.phase == NEAR_ORIGIN) & finite & (end_slope <= 0) & is_regular
    is_at_origin = probing & (row.phase == ORIGIN) & is_no_higher & (step.norm == 0)
    is_levelling = is_no_higher & (end_slope <= 0) & (share * row.multiple * sqrt(row.multiple) <= 1)
    goes_out = probing & (row.phase == INFINITY) & is_levelling
    is_at_infinity = goes_out & (share <= eps)

    row.t, row.phase = where(shortens, shorter, row.t), where(goes_to_origin, ORIGIN, row.phase)
    row.multiple = where(goes_to_origin, 0.0, where(goes_out, row.multiple * row.multiple, row.multiple))
    passes = (descent & ~shortens & turns & is_near) | is_at_origin | is_at_infinity
    return Verdict(passes, (shortens | goes_to_origin | goes_out) & ~passes)
