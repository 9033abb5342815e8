"""The searches for a probe's length. Nothing is known of the unit of the variables that it moves, so they range far."""

import math
from typing import NamedTuple

from ..precision import Precision
from .probes import Probe, Probes, Slope

MOST_PROBES = 16  # in one search
SHORTEST = 40.0  # epsilons of x, that a probe needs to get past the rounding
STRETCH = 1e3  # a probe that is too long shrinks by this factor
LEAST_GROWTH = 30.0  # and one that is too short grows by this. It grows more while x or the slope hardly changes
# The share of the bend s.y by which f may lie above its tangent: a half on a parabola, and a quarter up a quartic.
CONVEX = 0.2, 1.0
PARABOLA = 0.45, 0.55  # which is asked of a probe that goes `STRETCH` times as far as the minimum
WILD = 1e4  # and from this many times as far, f must have the digits to show it
LEVEL = 0.35  # the share of its slope that f may keep at the end of a gain
PLATEAU_DEPTH = 16  # the edge of a plateau is looked for down to x over 2 to this power


class Lengths(NamedTuple):
    precision: Precision
    probes: Probes
    unresolved: float  # a change in f that is lost in its rounding
    doubtful: float  # and one that may be, for all that is known of its noise

    def past_the_minimum(self, slope: Slope, step: float, allowed: float, overshoot: float) -> Probe | None:
        """A probe that goes so far past the minimum, or else promises a gain. None if f is too rough for either."""
        precision = self.precision
        enough = 2 * overshoot * allowed / slope.rate
        least = SHORTEST * precision.eps * slope.reach
        small_move = precision.probe * slope.reach
        length = max(min(step / slope.scale, enough or math.inf, small_move or math.inf, precision.largest), least)
        length = length or 1 / precision.largest
        too_short = 0.0
        too_long = math.inf
        for _ in range(MOST_PROBES):
            probe = self.probes.along(slope, length)
            if self._has_plunged(probe, allowed):
                return probe
            if not self._is_local(probe, length <= least):
                too_long = length
                length /= STRETCH
            elif length >= enough or probe.passes_the_minimum(overshoot) or _is_blocked(slope, probe):
                return probe
            else:
                too_short = length
                straight = min(probe.fall / abs(probe.bend) if probe.bend else math.inf, 1 / precision.eps) / STRETCH
                length = min(enough, max(small_move, max(straight, LEAST_GROWTH) * length))
            if not too_short < length < too_long:
                length = math.sqrt(too_short) * math.sqrt(too_long)
        return None

    def gains_nothing(self, slope: Slope, probe: Probe, allowed: float, overshoot: float) -> bool:
        """Whether the probe has passed a minimum that is not worth having, or bounds have stopped it as soon."""
        if self._has_plunged(probe, allowed):
            return False
        if probe.passes_the_minimum(overshoot):
            return probe.gain <= allowed
        return _is_blocked(slope, probe) and probe.fall < allowed

    def to_the_minimum(self, slope: Slope, probe: Probe, allowed: float) -> Probe | None:
        """The lowest point on a probe's line, as the last one evaluated. None if f does not really fall."""
        best = last = None
        too_short = 0.0
        too_long = math.inf
        for _ in range(MOST_PROBES):
            if best is not None and probe.rise == best.rise:
                break  # at the bounds
            if self._is_a_gain(probe, allowed) and (best is None or probe.rise < best.rise):
                best = probe
                if abs(probe.steepness) <= LEVEL:
                    break
            if probe.steepness > 0 and probe.rise <= (best.rise if best else 0.0) + self.doubtful:
                too_short = probe.length
            else:
                too_long = probe.length
            if slope.rate * too_long <= allowed or too_long <= 1.1 * too_short:
                break
            length = probe.length * min(probe.share, STRETCH) if probe.is_finite else 0.0
            if not too_short < length < too_long:
                length = math.sqrt(too_short) * math.sqrt(too_long) if too_short else too_long / 10
            probe = last = self.probes.along(slope, length)
        if best is None:
            return None
        if best is not last:
            self.probes.along(slope, best.length)
        return best._replace(gained=-best.rise if best.rise < -self.unresolved else best.gain)

    def off_a_plateau(self, slope: Slope) -> Probe | None:
        """A lower point nearer to 0, where a step that was far too long has mostly come from.

        If f does not change all the way there, it does not use these variables.
        """
        level = 0.0  # f is the same at x over 2 to this power, and higher at the next
        higher = power = float(PLATEAU_DEPTH)
        while higher - level > 1:
            probe = self.probes.shrunk(slope, 0.5**power)
            if probe.is_finite and probe.rise < -self.doubtful:
                return probe._replace(gained=-probe.rise)
            if probe.rise <= self.doubtful:
                level = power
            else:
                higher = power
            power = (level + higher) / 2
        return None

    def _has_plunged(self, probe: Probe, allowed: float) -> bool:
        """Further than the slope promised, as it does down the tail of a well."""
        return probe.is_finite and probe.rise < -allowed - self.doubtful - probe.fall

    def _is_local(self, probe: Probe, is_shortest: bool) -> bool:
        """Whether f fits its two slopes, as it need not where the probe has crossed a ridge or run up a wall."""
        is_wild = WILD * probe.share <= 1 and probe.bend < 10 * self.doubtful and not is_shortest
        if is_wild or not probe.is_finite:
            return False
        least, most = CONVEX if STRETCH * probe.share > 1 else PARABOLA
        lowest = min(least * probe.bend, probe.bend) - self.doubtful
        highest = max(most * probe.bend, 0.0) + self.doubtful
        return lowest <= probe.rise + probe.fall <= highest

    def _is_a_gain(self, probe: Probe, allowed: float) -> bool:
        """A short probe may read noise as one. Where f lacks the digits, the slopes must show a smooth minimum."""
        if abs(probe.rise) <= self.unresolved:
            return abs(probe.steepness) <= LEVEL and probe.gain > allowed
        is_credible = -probe.rise <= 2 * probe.fall or -probe.rise > self.doubtful
        return probe.is_finite and -probe.rise > allowed / 2 and is_credible


def _is_blocked(slope: Slope, probe: Probe) -> bool:
    return probe.fall < slope.rate * probe.length / 2
