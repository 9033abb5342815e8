"""The searches for a probe's length. Nothing is known of the unit of the variables that it moves, so they range far."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..precision import Precision
from . import criteria
from .criteria import MUCH
from .probes import Probe, Probes, Slope

MOST_PROBES = 16  # in one search
PLATEAU_DEPTH = 16  # the edge of a plateau is looked for down to x over 2 to this power


class Lengths(NamedTuple):
    precision: Precision
    unresolved: float  # a change in f that is lost in its rounding
    doubtful: float  # and one that may be, for all that is known of its noise

    def past_the_minimum(
        self, probes: Probes, slope: Slope, step: float, allowed: float, overshoot: float
    ) -> Probe | None:
        """A probe that goes so far past the minimum, or else promises a gain. None if f is too rough for either."""
        precision = self.precision
        enough = 2 * overshoot * allowed / slope.rate
        least = MUCH * precision.eps * slope.reach
        small_move = precision.probe * slope.reach
        length = max(min(step / slope.scale, enough or math.inf, small_move or math.inf, precision.largest), least)
        length = length or 1 / precision.largest
        too_short = 0.0
        too_long = math.inf
        for _ in range(MOST_PROBES):
            probe = probes.along(slope, length)
            if not (probe.is_finite and criteria.is_local(probe, self.doubtful)):
                too_long = length
                length /= MUCH * MUCH
            elif length >= enough or probe.passes_the_minimum(overshoot) or _is_blocked(slope, probe):
                return probe
            else:
                too_short = length
                straight = min(probe.fall / abs(probe.bend) if probe.bend else math.inf, 1 / precision.eps) / MUCH**2
                length = min(enough, max(small_move, max(straight, MUCH) * length))
            if not too_short < length < too_long:
                length = math.sqrt(too_short) * math.sqrt(too_long)
        return None

    def to_the_minimum(self, along: Callable[[float], Probe], probe: Probe, allowed: float) -> Probe | None:
        """The lowest point on a probe's line, as the last one evaluated. None if f does not really fall."""
        best = None
        last = probe
        too_short = 0.0
        too_long = math.inf
        for _ in range(MOST_PROBES):
            if best is not None and probe.rise == best.rise:
                break  # at the bounds
            if self.is_a_gain(probe, allowed) and (best is None or probe.rise < best.rise):
                best = probe
                if criteria.is_level(probe):
                    break
            if probe.steepness > 0 and probe.rise <= (best.rise if best else 0.0) + self.doubtful:
                too_short = probe.length
            else:
                too_long = probe.length
            if (too_long == probe.length and probe.fall <= allowed) or too_long <= 1.1 * too_short:
                break
            length = probe.length * min(probe.share, MUCH * MUCH) if probe.is_finite else 0.0
            if not too_short < length < too_long:
                length = math.sqrt(too_short) * math.sqrt(too_long) if too_short else too_long / 10
            probe = last = along(length)
        if best is None:
            return None
        if best is not last:
            along(best.length)
        return best._replace(gained=-best.rise if best.rise < -self.unresolved else best.gain)

    def off_a_plateau(self, probes: Probes, slope: Slope) -> Probe | None:
        """A lower point nearer to 0, where a step that was far too long has mostly come from.

        If f does not change all the way there, it does not use these variables.
        """
        level = 0.0  # f is the same at x over 2 to this power, and higher at the next
        higher = power = float(PLATEAU_DEPTH)
        while higher - level > 1:
            probe = probes.shrunk(slope, 0.5**power)
            if probe.is_finite and probe.rise < -self.doubtful:
                return probe._replace(gained=-probe.rise)
            if probe.rise <= self.doubtful:
                level = power
            else:
                higher = power
            power = (level + higher) / 2
        return None

    def is_a_gain(self, probe: Probe, allowed: float) -> bool:
        return probe.is_finite and criteria.is_a_gain(probe, allowed, self.unresolved, self.doubtful)


def gains_nothing(slope: Slope, probe: Probe, allowed: float, overshoot: float) -> bool:
    """Whether the probe has passed a minimum that is not worth having, or bounds have stopped it as soon."""
    if probe.passes_the_minimum(overshoot):
        return probe.gain <= allowed
    return _is_blocked(slope, probe) and probe.fall < allowed


def _is_blocked(slope: Slope, probe: Probe) -> bool:
    return probe.fall < slope.rate * probe.length / 2
