"""When a row is worth confirming, as in `_solver/stopping/candidates.py`.

D takes the scale of each step, so the inverse curvature in the stiffest direction is about 1.
"""

import math

from ..._solver.precision import LAX
from ..._solver.stopping.candidates import ALL_THE_WAY, HOLD, INFINITY_AGAIN, ORIGIN_AGAIN
from ..._solver.stopping.confirmation import MARGIN
from ..._solver.stopping.curvature import FAST, REST, REST_SHARE, STRETCH
from ..._solver.stopping.rays import OUTWARD
from .confirmation import begin_rounds, is_near
from .row import GROWTH, INFINITY, NEAR_ORIGIN, NUDGE, Flag, Real, Row, Settings
from .variables import StepTotals, TestTotals, reach_of
from .words import is_finite, larger, maybe, smaller, sqrt, where


def note_step(row: Row, moved: Flag, f: Real, step: StepTotals, test: TestTotals) -> None:
    """Takes in an accepted step, before the row takes its `norm`."""
    short = step.sy / step.yy_times_d
    short = where((short > 0) & is_finite(short), short, GROWTH * row.t)  # the factor that D takes
    long = step.ss_over_d / abs(step.sy)
    row.rate = where(moved, test.rate * short, row.rate)
    row.reach = where(moved, reach_of(test) / short, row.reach)
    row.travel = where(moved, smaller(row.travel / short + row.f - f, row.f_start - f), row.travel)

    share = step.norm / row.norm
    level = sqrt(abs(step.slope)) * where(STRETCH * share < 1, share, 1.0)
    longest = where(moved & is_finite(long), larger(larger(long, long / short), row.latest_longest), row.latest_longest)
    has_halved = moved & (level < 0.5 * row.halved_to)
    row.halved_to = where(has_halved, level, row.halved_to)
    row.halved_nit = where(has_halved, row.nit, row.halved_nit)
    ends = moved & (STRETCH * level < row.stretch_from)
    row.longest = where(ends, longest, larger(longest, row.longest))
    row.latest_longest = where(ends, 1.0, longest)
    row.stretch_from = where(ends, level, row.stretch_from)
    row.last_stretch_nit = where(ends, row.stretch_nit, row.last_stretch_nit)
    row.stretch_nit = where(ends, row.nit, row.stretch_nit)


def begin_confirmation(
    row: Row, moved: Flag, in_a_search: Flag, stalled: Flag, step: StepTotals, settings: Settings
) -> Flag:
    """Whether the next trial is a probe. If so it sets the row's phase, and what the probe is to be."""
    near = moved & is_near(row, settings)
    row.near_since = where(near & (row.near_since < 0), row.nit, row.near_since)
    row.near_since = where(moved & ~near, -1, row.near_since)
    has_fallen = moved & (row.norm <= settings.stiff_share * row.norm_start)
    probes = near | has_fallen | in_a_search | stalled
    if maybe(probes):
        is_level = moved & (row.norm == 0)
        idle = row.nit - row.halved_nit
        is_at_rest = (idle >= REST) & (idle * round(1 / REST_SHARE) >= row.nit)
        is_gaining = (row.nit - row.last_stretch_nit <= FAST) & (settings.floor * row.reach < 1)
        has_held = (row.nit >= row.near_since + HOLD) & ~is_gaining
        is_vanishing = (settings.eps**2 * row.reach >= 1) | (row.rate <= settings.eps**3 * abs(row.f))
        has_settled = near & (is_at_rest | has_held | is_vanishing)

        # A search that keeps trying may be looking for nothing: x0 is the answer, or the gradient is all rounding.
        short = step.sy / step.yy_times_d
        short = where(~moved & (short > 0) & (short < 1), short, 1.0)
        is_restart = (row.nit == 0) & (row.trials == 1) & (short <= LAX * settings.stiff_share * row.reach)
        is_rounding = (row.nit > 0) & (row.trials == HOLD) & (short <= settings.floor * row.reach)
        is_in_vain = in_a_search & (is_restart | is_rounding)

        descends = ~is_level & (stalled | ((has_settled | is_in_vain) & (row.norm < row.probe_below)))
        is_on_a_ray = has_fallen & ~is_level & ~descends
        to_origin = is_on_a_ray & (row.longest >= ALL_THE_WAY * row.reach) & (row.norm <= row.origin_below)
        is_out_of_sight = row.longest > settings.probe * row.reach
        to_infinity = is_on_a_ray & ~near & ~to_origin & is_out_of_sight & (row.norm <= row.infinity_below)
        probes = descends | to_origin | to_infinity | is_level

        row.probe_below = where(descends, row.norm / 2, row.probe_below)
        row.origin_below = where(to_origin, row.norm / ORIGIN_AGAIN, row.origin_below)
        row.infinity_below = where(to_infinity, row.norm / INFINITY_AGAIN, row.infinity_below)
        row.is_stuck = where(probes, stalled | is_in_vain | is_level, row.is_stuck)
        row.probes = where(probes, 0, row.probes)
        begin_rounds(row, probes, MARGIN * short, 0.0)
        row.phase = where(to_origin, NEAR_ORIGIN, where(to_infinity, INFINITY, where(is_level, NUDGE, row.phase)))
        row.length = where(to_origin, settings.eps * settings.eps, where(to_infinity, OUTWARD, row.length))
    return probes


def start_afresh(row: Row, has_jumped: Flag) -> None:
    row.reach = where(has_jumped, 0.0, row.reach)
    row.travel = where(has_jumped, 0.0, row.travel)
    row.near_since = where(has_jumped, -1, row.near_since)
    row.probe_below = where(has_jumped, math.inf, row.probe_below)
    row.stretch_from = where(has_jumped, math.inf, row.stretch_from)
    row.halved_to = where(has_jumped, math.inf, row.halved_to)
    row.latest_longest = where(has_jumped, 1.0, row.latest_longest)
