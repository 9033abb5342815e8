"""The one certificate, without which no solve succeeds by the default test. `docs/method.md` has the reasons.

x passes if no variable can lower f by itself, and nor can the directions that the steps neglect (`valleys.py`).

The first rests on one bound. Where f is a convex quadratic, any probe s with the change y in the gradient gives
H_ii >= y_i^2 / s.y, by the Cauchy-Schwarz inequality. So variable i alone can lower f by at most g_i^2 s.y / 2 y_i^2,
whatever its unit, and it is *cleared* if that is negligible. Each round probes the variables that are left, and either
clears at least one or finds a gain.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial

from ..._log import log
from ..point import Point
from ..precision import Precision
from ..rounding import Rounding
from . import criteria, rays
from .criteria import MUCH, ROUNDING, VALLEY
from .curvature import Seen
from .lengths import Lengths, gains_nothing
from .probes import Gain, Probe, Probes, Slope, Verdict
from .valleys import Valleys

# The subgradient's largest share of the pull of a penalty. However weak that is, it moves x far where f is flat.
_BALANCE = 0.05
# A probe must go at least this share of the way to the minimum along it, which a level tail allows. The first must go
# this many times as far, which a kink does not: there the slope turns half-way along a probe of any length.
HALF_WAY = 0.5
PAST_A_KINK = 10.0
SLACK = 4.0  # a round clears the variables whose bound is within this many times the gain along its probe
MOST_ROUNDS = 64


class Candidate(Enum):
    """Why x is put forward."""

    NEAR = auto()
    STUCK = auto()  # no iteration can do better, so less will do
    TO_ZERO = auto()
    TO_INFINITY = auto()


class Confirmation:
    def __init__(
        self, precision: Precision, point: Point, rounding: Rounding, probes: Probes, valleys: Valleys | None = None
    ) -> None:
        self._precision = precision
        self._point = point
        self._rounding = rounding
        self._probes = probes
        self._valleys = valleys
        self.is_small = valleys is not None and valleys.is_small
        self.wants_valleys: Callable[[], bool] = lambda: True

    def verdict(self, candidate: Candidate, seen: Seen) -> Verdict:
        point = self._point
        log("iteration %d: %s at f = %.12g, with a gradient of %.3g", point.nit, candidate, point.f, point.grad_norm)
        verdict = self._verdict(candidate, seen)
        log("iteration %d: the verdict is %s, after %s", point.nit, verdict, seen)
        return verdict

    def is_near(self, slope: Slope, seen: Seen) -> bool:
        lengths = seen.shortest / slope.scale, seen.longest / slope.scale
        fall_so_far = seen.fall_so_far(self._point)
        is_near = criteria.is_near(self._point.f, fall_so_far, slope.rate, slope.reach, *lengths, self._precision)
        is_near = is_near or 0 < slope.rate * lengths[1] <= self._point.least_fall
        return is_near and slope.imbalance <= _BALANCE

    def _verdict(self, candidate: Candidate, seen: Seen) -> Verdict:
        slope = self._probes.slope()
        if not slope.rate:
            return self._on_level_ground(slope)
        if candidate is Candidate.TO_ZERO:  # 0 itself is then a candidate like any other point
            fall = rays.fall_to_the_origin(self._precision, self._point, self._probes)
            return fall is not None and Gain(fall, "origin")
        if candidate is Candidate.TO_INFINITY:  # no variable may gain much more than the way there does
            fall = rays.fall_to_a_limit(self._precision, self._point, self._probes)
            cleared = fall is not None and self._clears_all(candidate, slope, seen, 2 * fall)
            return isinstance(cleared, Seen) or cleared
        if candidate is Candidate.NEAR and not self.is_near(slope, seen):
            return False
        valleys = self._valleys if self.wants_valleys() else None
        along_valleys: Verdict | None = None if valleys else True
        is_stuck = candidate is Candidate.STUCK
        if valleys and valleys.is_small and is_stuck:  # a Newton step would gain the most
            along_valleys = valleys.verdict(self._lengths(), slope, seen, is_stuck)
            if isinstance(along_valleys, Gain):
                return along_valleys
        cleared = self._clears_all(candidate, slope, seen, 0.0)
        if not isinstance(cleared, Seen):
            return cleared
        if valleys and along_valleys is None:
            return valleys.verdict(self._lengths(), slope, cleared, is_stuck)
        return bool(along_valleys)

    def _negligible(self, slope: Slope, seen: Seen) -> float:
        energies = slope.energy(seen.longest), slope.energy(seen.shortest)
        fall = criteria.negligible_fall(self._point.f, seen.fall_so_far(self._point), *energies, self._precision)
        return max(fall, self._point.least_fall)

    def _most_noise(self) -> float:
        return criteria.most_noise(self._point.f, self._point.f_start - self._point.f, self._precision)

    def _lengths(self) -> Lengths:
        precision = self._precision
        size = abs(self._point.f)
        unresolved = max(self._rounding.noise, criteria.last_digits(size, precision))
        return Lengths(precision, unresolved, max(unresolved, precision.allowance * size, self._most_noise()))

    def _shows_no_valley(self, slope: Slope, seen: Seen, allowed: float) -> bool:
        """The least that the steps must show: the minimiser is within a probe's length, or they gain nothing."""
        is_in_sight = seen.longest / slope.scale <= self._precision.probe * slope.reach
        return (self.is_small or is_in_sight or seen.gain <= VALLEY * allowed) and slope.imbalance <= _BALANCE

    def _clears_all(self, candidate: Candidate, whole: Slope, seen: Seen, allowed: float) -> Verdict | Seen:
        """Probes the variables that are left until there are none, and then returns all that has been seen.

        The `allowed` fall grows as rounds measure x.
        """
        is_at_infinity = candidate is Candidate.TO_INFINITY
        overshoot = HALF_WAY if is_at_infinity else PAST_A_KINK
        step = MUCH * seen.usual_step
        first: Probe | None = None  # the first probe to have passed a minimum
        slope = whole
        for _ in range(MOST_ROUNDS):
            known = Seen(stiffest=seen.stiffest) if first else seen  # the steps say nothing of what they neglect
            probe = self._round(candidate, slope, known, allowed, overshoot, step)
            if probe is None:
                return False
            if isinstance(probe, Slope):
                slope = probe
                continue
            if probe.is_a_gain:
                return _gain(probe, slope, first, seen)

            known = known.with_probe(probe.step_to_the_minimum)
            if probe.passes_the_minimum(overshoot):
                allowed = max(allowed, SLACK * probe.gain)
                left = self._probes.without_cleared(slope, probe, allowed)
                seen = seen if first else known
                first = first or probe
                step = probe.step
                overshoot = HALF_WAY
            else:  # bounds have stopped it
                allowed = max(allowed, 2 * probe.fall)
                left = self._probes.without_cleared(slope, None, allowed)

            if left is not None and left.rate:
                slope = left
            elif is_at_infinity or self._shows_no_valley(whole, seen, max(allowed, self._negligible(slope, known))):
                verdict = left is None or self._on_level_ground(left)
                return seen if verdict is True else verdict
            else:
                return False
        return False

    def _round(
        self, candidate: Candidate, slope: Slope, known: Seen, allowed: float, overshoot: float, step: float
    ) -> Probe | Slope | None:
        """A probe that shows next to nothing to gain, or one that is a gain. None if there is neither.

        A far stiffer variable that has settled would cut a gain short, so it is cleared first: then this
        returns the variables that are left.
        """
        probes = self._probes
        lengths = self._lengths()
        allowed = max(allowed, ROUNDING * self._precision.eps * slope.rate * slope.reach)
        probe = lengths.past_the_minimum(probes, slope, step, max(allowed, self._negligible(slope, known)), overshoot)
        if probe is None:
            return None
        allowed = max(allowed, self._negligible(slope, known.with_probe(probe.step_to_the_minimum)))
        log("iteration %d: a probe promises a fall of %.3g, and %.3g is allowed", self._point.nit, probe.gain, allowed)
        if gains_nothing(slope, probe, allowed, overshoot):
            return probe
        if slope.is_whole and candidate is not Candidate.STUCK:
            return None  # the method will find this gain by itself
        if slope.is_whole and probe.fall > 0 and (left := probes.without_overshot(slope, probe, allowed)):
            return left
        if lower := lengths.to_the_minimum(partial(probes.along, slope), probe, allowed):
            return lower
        # f did not fall as the gradient said. That is noise if it is small enough, and otherwise a kink.
        allowed = max(allowed, self._most_noise())
        probe = lengths.past_the_minimum(probes, slope, math.inf, allowed, overshoot)
        return probe if probe and gains_nothing(slope, probe, allowed, overshoot) else None

    def _on_level_ground(self, slope: Slope) -> Verdict:
        """For variables whose gradient is exactly 0. A step that was far too long may have left them on a plateau."""
        left = self._probes.without_those_that_respond(slope) if self._point.nit else None
        lower = left and self._lengths().off_a_plateau(self._probes, left)
        return Gain(lower.gained, is_neglected=True) if lower else True


def _gain(probe: Probe, slope: Slope, first: Probe | None, seen: Seen) -> Gain:
    """The variables that were cleared keep the step of the `first` probe, or failing that the method's own."""
    usual = first.step_to_the_minimum if first else seen.safe_step or math.inf
    if slope.is_partial and probe.step > MUCH * usual:  # so they are in another unit
        return Gain(probe.gained, is_neglected=True, step=usual, factor=probe.step / usual)
    return Gain(probe.gained, step=min(probe.step, usual) if slope.is_partial else probe.step)
