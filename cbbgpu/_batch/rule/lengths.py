"""The searches of `_solver/stopping/lengths.py`, one probe at a time. The bracket is the line search's."""

import math
from typing import NamedTuple

from ..._solver.stopping.lengths import CONVEX, LEAST_GROWTH, LEVEL, PARABOLA, PLATEAU_DEPTH, SHORTEST, STRETCH, WILD
from .row import PLATEAU, Flag, Real, Row, Settings
from .words import larger, smaller, sqrt, where


class Probe(NamedTuple):
    """The fields and properties of its namesake in `_solver/stopping/probes.py`, and the noise that it is judged by."""

    rise: Real  # inf if it left the domain
    fall: Real
    bend: Real
    share: Real
    gain: Real
    reach: Real  # in multiples of the probe
    unresolved: Real
    doubtful: Real


def begin_bracket(row: Row, begins: Flag) -> None:
    row.trials = where(begins, 0, row.trials)
    row.low_t = where(begins, 0.0, row.low_t)
    row.high_t = where(begins, math.inf, row.high_t)


def is_local(probe: Probe, settings: Settings) -> Flag:
    """Whether f fits its two slopes."""
    bend = probe.bend
    is_wild = (WILD * probe.share <= 1) & (bend < 10 * probe.doubtful) & (SHORTEST * settings.eps * probe.reach < 1)
    is_far = STRETCH * probe.share <= 1
    lowest = smaller(where(is_far, PARABOLA[0] * bend, CONVEX[0] * bend), bend) - probe.doubtful
    highest = larger(where(is_far, PARABOLA[1] * bend, CONVEX[1] * bend), 0.0) + probe.doubtful
    above_tangent = probe.rise + probe.fall
    return ~is_wild & (probe.rise < math.inf) & (lowest <= above_tangent) & (above_tangent <= highest)


def narrow_bracket(row: Row, tries_again: Flag, probe: Probe, is_short: Flag, wanted: Real, settings: Settings) -> None:
    """Sets the next length. A probe that was too short grows by at most the `wanted` factor."""
    row.low_t = where(tries_again & is_short, row.length, row.low_t)
    row.high_t = where(tries_again & ~is_short, row.length, row.high_t)
    straight = smaller(probe.fall / abs(probe.bend), 1 / settings.eps) / STRETCH
    growth = smaller(wanted, larger(larger(settings.probe * probe.reach, straight), LEAST_GROWTH))
    length = where(is_short, smaller(growth * row.length, settings.largest), row.length / STRETCH)
    length = where((row.low_t < length) & (length < row.high_t), length, sqrt(row.low_t) * sqrt(row.high_t))
    row.length = where(tries_again, length, row.length)


def judge_leap(row: Row, leaps: Flag, probe: Probe) -> tuple[Flag, Flag]:
    """Whether f really fell at the minimum that a probe foresaw, and if not, whether a shorter leap is to follow."""
    is_level = (abs(probe.fall - probe.bend) <= LEVEL * probe.fall) & (probe.fall > 2 * row.allowed)
    is_credible = (-probe.rise <= 2 * probe.fall) | (-probe.rise > probe.doubtful)
    is_lower = is_credible & (-probe.rise > row.allowed / 2)
    gains = leaps & where(abs(probe.rise) <= probe.unresolved, is_level, is_lower)
    is_too_long = (probe.bend > probe.fall) | (probe.rise > probe.doubtful)
    shortens = leaps & ~gains & is_too_long & (probe.fall > 10 * row.allowed)
    row.length = where(shortens, row.length / 10, row.length)
    return gains, shortens


def begin_plateau(row: Row, begins: Flag) -> None:
    row.phase = where(begins, PLATEAU, row.phase)
    row.length = where(begins, 0.5**PLATEAU_DEPTH, row.length)
    row.low_t = where(begins, 0.5**PLATEAU_DEPTH, row.low_t)
    row.high_t = where(begins, 1.0, row.high_t)


def judge_plateau(row: Row, judges: Flag, probe: Probe) -> tuple[Flag, Flag]:
    """Whether the probe has found a lower edge towards 0, and if not, whether another is to look for one."""
    gains = judges & (probe.rise < -probe.doubtful)
    row.high_t = where(judges & (probe.rise <= probe.doubtful), row.length, row.high_t)
    row.low_t = where(judges & (probe.rise > probe.doubtful), row.length, row.low_t)
    row.length = where(judges, sqrt(row.low_t * row.high_t), row.length)
    return gains, judges & ~gains & (row.high_t > 2.5 * row.low_t)
