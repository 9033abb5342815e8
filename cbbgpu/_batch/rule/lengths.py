"""The searches of `_solver/stopping/lengths.py`, one probe at a time. The bracket is the line search's."""

import math
from typing import NamedTuple

from ..._solver.stopping.criteria import MUCH, is_a_gain
from ..._solver.stopping.lengths import PLATEAU_DEPTH
from ..._solver.stopping.words import Flag, Real, larger, smaller, sqrt, where
from .row import PLATEAU, Row, Settings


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


def narrow_bracket(row: Row, tries_again: Flag, probe: Probe, is_short: Flag, wanted: Real, settings: Settings) -> None:
    """Sets the next length. A probe that was too short grows by at most the `wanted` factor."""
    row.low_t = where(tries_again & is_short, row.length, row.low_t)
    row.high_t = where(tries_again & ~is_short, row.length, row.high_t)
    straight = smaller(probe.fall / abs(probe.bend), 1 / settings.eps) / MUCH**2
    growth = smaller(wanted, larger(larger(settings.probe * probe.reach, straight), MUCH))
    length = where(is_short, smaller(growth * row.length, settings.largest), row.length / MUCH**2)
    length = where((row.low_t < length) & (length < row.high_t), length, sqrt(row.low_t) * sqrt(row.high_t))
    row.length = where(tries_again, length, row.length)


def judge_leap(row: Row, leaps: Flag, probe: Probe) -> tuple[Flag, Flag]:
    """Whether f really fell at the minimum that a probe foresaw, and if not, whether a shorter leap is to follow."""
    gains = leaps & is_a_gain(probe, row.allowed, probe.unresolved, probe.doubtful)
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
