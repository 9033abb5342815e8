"""The one door to success when no tolerance is given: `Confirmation.verdict`. `docs/method.md` has the reasons.

x passes if the steps have shown no valley that leads away from it, and no variable can lower f by itself. With `Grid`,
the smoothest move must gain nothing either.

The second rests on one bound. Where f is a convex quadratic, any probe s with the change y in the gradient gives
H_ii >= y_i^2 / s.y, by the Cauchy-Schwarz inequality. So variable i alone can lower f by at most g_i^2 s.y / 2 y_i^2,
whatever its unit, and it is *cleared* if that is negligible. Each round probes the variables that are left, and either
clears at least one or finds a gain.
"""

import math
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from ..point import Point
from ..precision import Precision
from ..rounding import Rounding
from . import rays
from .curvature import Seen
from .lengths import Lengths
from .probes import Probe, Probes, Slope

VALLEY = 100.0  # the fall left in the flattest direction may be this many times a negligible one
TRAVEL = 10.0  # times the fall so far is the measure of f, where its least value is 0
ROUNDING = 2.0  # a fall is rounding if moving each variable by this many epsilons would give as much
_BALANCE = 1e-2  # the subgradient's largest share of the pull of a penalty
_BALANCE_IF_STUCK = 0.1

MARGIN = 100.0  # the first probe goes this many times as far as the minimum is thought to be
# A probe must go at least this share of the way to the minimum along it, which a level tail allows. The first must go
# this many times as far, which a kink does not: there the slope turns half-way along a probe of any length.
HALF_WAY = 0.5
PAST_A_KINK = 10.0
SLACK = 4.0  # a round clears the variables whose bound is within this many times the gain along its probe
MOST_ROUNDS = 64
NEGLECTED = 100.0  # variables that need this many times the others' step are in another unit


class Candidate(Enum):
    """Why x is put forward."""

    NEAR = auto()
    STUCK = auto()  # no iteration can do better, so less will do
    TO_ZERO = auto()
    TO_INFINITY = auto()


class Gain(NamedTuple):
    """A lower point, which is the last one evaluated."""

    fall: float  # in f
    is_origin: bool = False
    is_neglected: bool = False  # it moves only variables that the method's steps have neglected
    step: float | None = None  # the step that suits the others
    factor: float = 1.0  # and how many times as long a step these need
    smooth_factor: float = 1.0  # the same for smooth moves on a grid


Verdict: TypeAlias = bool | Gain


class Confirmation:
    def __init__(
        self, precision: Precision, point: Point, rounding: Rounding, probes: Probes, smooth: Probes | None = None
    ) -> None:
        self._precision = precision
        self._point = point
        self._rounding = rounding
        self._probes = probes
        self._smooth = smooth

    def verdict(self, candidate: Candidate, seen: Seen) -> Verdict:
        slope = self._probes.slope()
        if not slope.rate:
            return self._on_level_ground(slope)
        if candidate is Candidate.TO_ZERO:  # 0 itself is then a candidate like any other point
            fall = rays.fall_to_the_origin(self._precision, self._point, self._probes)
            return fall is not None and Gain(fall, is_origin=True)
        if candidate is Candidate.TO_INFINITY:  # no variable may gain much more than the way there does
            fall = rays.fall_to_a_limit(self._precision, self._point, self._probes)
            return fall is not None and self._clears_all(candidate, slope, seen, 2 * fall)
        if candidate is Candidate.NEAR and not self.is_near(slope, seen):
            return False
        verdict = self._clears_all(candidate, slope, seen, 0.0)
        return self._along_a_smooth_valley(self._smooth, seen) if verdict is True and self._smooth else verdict

    # What is negligible.

    def _beside_f(self, flattening: float = 1.0) -> float:
        """The largest fall that may be negligible. Where the least f is 0, only the fall so far is a measure.

        That counts for less by the `flattening` of f since, as the way down a wall says nothing of the ground below.
        """
        precision = self._precision
        point = self._point
        fall_so_far = (point.f_start - point.f) / flattening
        return max(precision.negligible * abs(point.f), TRAVEL * precision.stiff_share**2 * fall_so_far)

    def _negligible(self, slope: Slope, seen: Seen) -> float:
        """A fall must be small beside f, and beside the change in f from moving x by its own size.

        Each measure alone can be misled: the first by a constant in f, and the second by one in x.
        """
        precision = self._precision
        size = abs(self._point.f)
        by_size = min(precision.negligible * size, precision.flat_share**2 * slope.energy(seen.longest))
        by_fall = min(self._beside_f(seen.flattening), precision.stiff_share**2 * slope.energy(seen.shortest))
        return max(by_size, by_fall, precision.beyond_f * size)

    def _lengths(self) -> Lengths:
        precision = self._precision
        size = abs(self._point.f)
        unresolved = max(self._rounding.noise, 8 * precision.eps * size)
        doubtful = max(unresolved, precision.allowance * size, self._beside_f())
        return Lengths(precision, self._probes, unresolved, doubtful)

    # The evidence of the steps.

    def is_near(self, slope: Slope, seen: Seen) -> bool:
        """Whether the minimiser is close in the stiffest direction and in the flattest, in x and in f."""
        precision = self._precision
        stiff = seen.shortest / slope.scale
        flat = seen.longest / slope.scale
        if slope.imbalance > _BALANCE:  # however weak a penalty is, it moves x far along any flat direction
            return False
        if 0 < slope.rate * flat <= precision.beyond_f * abs(self._point.f):
            return True
        is_near_in_x = max(stiff / precision.stiff_share, flat / precision.flat_share) <= slope.reach
        is_near_in_f = slope.rate * max(stiff, flat / VALLEY) <= 2 * self._beside_f(seen.flattening)
        is_rounding = stiff <= 2 * ROUNDING * precision.eps * slope.reach
        return is_near_in_x and (is_near_in_f or is_rounding)

    def _has_no_valley(self, slope: Slope, seen: Seen, allowed: float) -> bool:
        """The least that the steps must show: the minimiser is within a probe's length, or they gain nothing."""
        is_in_sight = seen.longest / slope.scale <= self._precision.probe * slope.reach
        return (is_in_sight or seen.gain <= VALLEY * allowed) and slope.imbalance <= _BALANCE_IF_STUCK

    # The evidence of the probes.

    def _clears_all(self, candidate: Candidate, whole: Slope, seen: Seen, allowed: float) -> Verdict:
        """Probes the variables that are left until there are none. The `allowed` fall grows as rounds measure x."""
        is_at_infinity = candidate is Candidate.TO_INFINITY
        overshoot = HALF_WAY if is_at_infinity else PAST_A_KINK
        step = MARGIN * seen.usual_step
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
            negligible = self._negligible(slope, known)
            if probe.passes_the_minimum(overshoot):
                left, allowed = self._sift(slope, probe, max(allowed, SLACK * probe.gain), negligible)
                seen = seen if first else known
                first = first or probe
                step = probe.step
                overshoot = HALF_WAY
            else:  # bounds have stopped it
                allowed = max(allowed, 2 * probe.fall)
                left = self._probes.without_cleared(slope, None, allowed)

            if left is not None and left.rate:
                slope = left
            elif is_at_infinity or self._has_no_valley(whole, seen, max(allowed, negligible)):
                return left is None or self._on_level_ground(left)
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
        lengths = self._lengths()
        allowed = max(allowed, ROUNDING * self._precision.eps * slope.rate * slope.reach)
        probe = lengths.past_the_minimum(slope, step, max(allowed, self._negligible(slope, known)), overshoot)
        if probe is None:
            return None
        allowed = max(allowed, self._negligible(slope, known.with_probe(probe.step_to_the_minimum)))
        if lengths.gains_nothing(slope, probe, allowed, overshoot):
            return probe
        if slope.is_whole and candidate is not Candidate.STUCK:
            return None  # the method will find this gain by itself
        if slope.is_whole and probe.fall > 0 and (left := self._probes.without_overshot(slope, probe, allowed)):
            return left
        if lower := lengths.to_the_minimum(slope, probe, allowed):
            return lower
        # f did not fall as the gradient said. That is noise if it is small enough, and otherwise a kink.
        allowed = max(allowed, self._beside_f())
        probe = lengths.past_the_minimum(slope, math.inf, allowed, overshoot)
        return probe if probe and lengths.gains_nothing(slope, probe, allowed, overshoot) else None

    def _sift(self, slope: Slope, probe: Probe, allowed: float, negligible: float) -> tuple[Slope | None, float]:
        """The variables that are left, and the fall that is allowed from now on.

        A round's own `negligible` fall counts only if its curvature belongs to the variables that made up its slope.
        """
        left = self._probes.without_cleared(slope, probe, allowed)
        if left is None or negligible <= allowed or not left.is_a_small_part_of(slope):
            return left, allowed
        return self._probes.without_cleared(left, probe, negligible), negligible

    def _along_a_smooth_valley(self, probes: Probes, seen: Seen) -> Verdict:
        """From a smooth start on a fine grid, the steps meet only the stiffest curvature, and show no valley."""
        slope = probes.slope()
        if not slope.rate:
            return True
        allowed = VALLEY * self._beside_f(seen.flattening)
        probe = probes.along(slope, self._precision.probe * slope.reach or allowed / slope.rate)  # long, against noise
        lower = probe.gain > allowed and self._lengths()._replace(probes=probes).to_the_minimum(slope, probe, allowed)
        if not lower:
            return True
        usual = _usual_step(seen)
        return Gain(lower.gained, step=usual if usual < math.inf else None, smooth_factor=lower.step / usual)

    def _on_level_ground(self, slope: Slope) -> Verdict:
        """For variables whose gradient is exactly 0. A step that was far too long may have left them on a plateau."""
        left = self._probes.without_those_that_respond(slope) if self._point.nit else None
        lower = left and self._lengths().off_a_plateau(left)
        return Gain(lower.gained, is_neglected=True) if lower else True


def _usual_step(seen: Seen) -> float:
    return min(seen.shortest, seen.longest) or math.inf


def _gain(probe: Probe, slope: Slope, first: Probe | None, seen: Seen) -> Gain:
    """The variables that were cleared keep the step of the `first` probe, or failing that the method's own."""
    usual = first.step_to_the_minimum if first else _usual_step(seen)
    if slope.is_partial and probe.step > NEGLECTED * usual:
        return Gain(probe.gained, is_neglected=True, step=usual, factor=probe.step / usual)
    return Gain(probe.gained, step=min(probe.step, usual) if slope.is_partial else probe.step)
