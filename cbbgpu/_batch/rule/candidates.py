"""When a row is worth confirming, as in `_solver/stopping/candidates.py`.

D takes the scale of each step, so the inverse curvature in the stiffest direction is about 1.
"""

import math

from ..._solver.precision import LAX
from ..._solver.stopping.candidates import HOLD
from ..._solver.stopping.criteria import MUCH
from ..._solver.stopping.words import Flag, Real, is_finite, larger, maybe, smaller, sqrt, where
from .confirmation import begin_rounds, is_near
from .row import GROWTH, INFINITY, NEAR_ORIGIN, NUDGE, Row, Settings
from .variables import StepTotals, TestTotals, reach_of


def note_step(row: Row, moved: Flag, f: Real, step: StepTotals, test: TestTotals) -> None:
    """Takes in an accepted step, before the row takes its `norm`."""
    short = step.sy / step.yy_times_d
    short = where((short > 0) & is_finite(short), short, GROWTH * row.t)  # the factor that D takes
    long = step.ss_over_d / abs(step.sy)
    row.rate = where(moved, test.rate * short, row.rate)
    row.reach = where(moved, reach_of(test) / short, row.reach)
    row.travel = where(moved, smaller(row.travel / short + row.f - f, row.f_start - f), row.travel)

    share = step.norm / row.norm
    level = sqrt(abs(step.slope)) * where(MUCH * share < 1, share, 1.0)
    longest = where(moved & is_finite(long), larger(larger(long, long / short), row.latest_longest), row.latest_longest)
    ends = moved & (MUCH * level < row.stretch_from)
    row.longest = where(ends, longest, larger(longest, row.longest))
    row.latest_longest = where(ends, 1.0, longest)
    row.stretch_from = where(ends, level, row.stretch_from)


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
        has_settled = near & (row.nit >= row.near_since + HOLD)

        # A search that keeps trying may be looking for nothing: x0 is the answer, or the gradient is all rounding.
        short = step.sy / step.yy_times_d
        short = where(~moved & (short > 0) & (short < 1), short, 1.0)
        is_restart = (row.nit == 0) & (row.trials == 1) & (short <= LAX * settings.stiff_share * row.reach)
        is_rounding = (row.nit > 0) & (row.trials == HOLD) & (short <= settings.floor * row.reach)
        is_in_vain = in_a_search & (is_restart | is_rounding)

        descends = ~is_level & (stalled | ((has_settled | is_in_vain) & (row.norm < row.probe_below)))
        is_on_a_ray = has_fallen & ~is_level & ~descends
        to_origin = is_on_a_ray & (MUCH * row.longest >= row.reach) & (row.norm <= row.origin_below)
        is_out_of_sight = row.longest > settings.probe * row.reach
        to_infinity = is_on_a_ray & ~near & ~to_origin & is_out_of_sight & (row.norm <= row.infinity_below)
        probes = descends | to_origin | to_infinity | is_level

        row.probe_below = where(descends, row.norm / 2, row.probe_below)
        row.origin_below = where(to_origin, row.norm / MUCH**2, row.origin_below)
        row.infinity_below = where(to_infinity, row.norm / MUCH, row.infinity_below)
        row.is_stuck = where(probes, stalled | is_in_vain | is_level, row.is_stuck)
        row.probes = where(probes, 0, row.probes)
        begin_rounds(row, probes, MUCH * short, 0.0)
        row.phase = where(to_origin, NEAR_ORIGIN, where(to_infinity, INFINITY, where(is_level, NUDGE, row.phase)))
        row.length = where(to_origin, settings.eps * settings.eps, where(to_infinity, 1 + 1 / MUCH, row.length))
    return probes


def start_afresh(row: Row, has_jumped: Flag) -> None:
    row.reach = where(has_jumped, 0.0, row.reach)
    row.travel = where(has_jumped, 0.0, row.travel)
    row.near_since = where(has_jumped, -1, row.near_since)
    row.probe_below = where(has_jumped, math.inf, row.probe_below)
    row.stretch_from = where(has_jumped, math.inf, row.stretch_from)
    row.latest_longest = where(has_jumped, 1.0, row.latest_longest)
