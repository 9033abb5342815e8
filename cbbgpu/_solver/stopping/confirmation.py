"""The one door to success when no tolerance is given: `Confirmation.verdict`. `docs/method.md` has the reasons.

x passes if the steps so far have shown no valley that leads away from it, and no variable can lower f by itself.

The second rests on one bound. Where f is a convex quadratic, any probe s with the change y in the gradient gives
H_ii >= y_i^2 / s.y, by the Cauchy-Schwarz inequality. So variable i alone can lower f by at most g_i^2 s.y / 2 y_i^2,
whatever its unit, and it is *cleared* if that is negligible. Each round probes the variables that are left, and either
clears at least one or finds a gain.
"""

import math
from typing import NamedTuple, TypeAlias

from ..._totals import RayPoint
from ..point import Point
from ..precision import LAX, Precision
from ..rounding import Rounding
from .curvature import Seen
from .probes import Probe, Probes, Slope

VALLEY = 100.0  # the fall left in the flattest direction may be this many times a negligible one
TRAVEL = 10.0  # a fall is negligible beside this many times the fall so far, if the move is so beside x
ROUNDING = 2.0  # a fall is rounding if moving each variable by this many epsilons would give as much
_BALANCE = 1e-2  # the subgradient's largest share of the pull of a penalty

# How far a probe must go past the minimum along it. At a kink the slope turns half-way, and on a level tail it only
# fades, so the first round asks for more.
PAST_A_KINK, HALF_WAY = 10.0, 0.5
MARGIN = 100.0  # a probe starts this many times as far as the minimum is thought to be
SLACK = 4.0  # a round clears the variables whose bound is within this many times the gain along its probe
STRETCH = 1e3  # the most by which one probe is longer or shorter than the last
LEVEL = 0.35  # the share of its slope that f may keep at the end of a gain
WILD = 1e4  # times as far as the minimum
SHORTEST = 40.0  # epsilons of x, that a probe needs to get past the rounding
LEAST_GROWTH = 30.0  # of a probe that was too short. It grows more while x moves little, or the slope hardly changes
MOST_PROBES, MOST_ROUNDS, _MOST_TRIALS = 16, 64, 16  # in a round; in a confirmation; to take a gain

LINEAR = 0.3  # the gradient is linear in x, down to 0, if it keeps this share of its ratio to x
OUTWARD = 32.0  # the first factor by which x is sent towards infinity
FARTHEST = 0.35  # and the last is within this power of the largest number
PLATEAU_DEPTH = 16  # the edge of a plateau is looked for down to 2 to the minus this, times x


class Gain(NamedTuple):
    """A lower point, which is the last one evaluated."""

    fall: float  # in f
    rule: str = "probe"  # for the history
    step: float | None = None  # the step that suits the variables which the method has been moving
    factor: float = 1.0  # and how many times as long a step the variables of this gain need
    is_neglected: bool = False  # those are not all the variables


Verdict: TypeAlias = bool | Gain


class Confirmation:
    def __init__(self, precision: Precision, point: Point, rounding: Rounding, probes: Probes) -> None:
        self._precision = precision
        self._point = point
        self._rounding = rounding
        self._probes = probes

    def verdict(self, seen: Seen, is_stuck: bool = False, ray: float | None = None) -> Verdict:
        """Where no iteration can do better x `is_stuck`, and less will do. It may be on a `ray` to 0 or infinity."""
        slope = self._probes.slope()
        if not slope.rate:
            return not self._point.nit or self._off_a_plateau(slope)
        if ray == 0:
            return self._origin()
        if ray is not None:
            to_the_limit = self._fall_to_a_limit()
            return to_the_limit is not None and self._clears_all(slope, seen, is_stuck, 2 * to_the_limit)
        return (is_stuck or self.is_near(slope, seen)) and self._clears_all(slope, seen, is_stuck)

    # What is negligible.

    def _beside_f(self, seen: Seen) -> float:
        """The largest fall that may be negligible. Where the least f is 0, only the fall so far is a measure.

        That is counted at today's curvature, since the way down a wall says nothing of the ground below.
        """
        precision = self._precision
        point = self._point
        fall_so_far = (point.f_start - point.f) * (
            seen.stiffest / seen.shortest if seen.stiffest < seen.shortest else 1
        )
        return max(precision.negligible * abs(point.f), TRAVEL * precision.stiff_share**2 * fall_so_far)

    def _negligible(self, slope: Slope, seen: Seen) -> float:
        """A fall must be small beside f, and beside what moving x by its own size would change.

        Each measure alone can be misled: the first by a constant in f, and the second by one in x.
        """
        precision = self._precision
        size = abs(self._point.f)
        change = slope.rate * slope.reach  # to first order
        stiff, flat = (change * (slope.reach * slope.scale / each) if each else 0.0 for each in seen[:2])
        return max(
            min(precision.negligible * size, precision.flat_share**2 * flat),
            min(self._beside_f(seen), precision.stiff_share**2 * stiff),
            precision.eps**1.5 * size,
        )

    # The evidence of the steps.

    def is_near(self, slope: Slope, seen: Seen) -> bool:
        """Whether the minimiser is close in the stiffest direction and in the flattest, in x and in f."""
        precision = self._precision
        stiff = seen.shortest / slope.scale
        flat = seen.longest / slope.scale
        if slope.imbalance > _BALANCE:
            return False
        if 0 < slope.rate * flat <= precision.eps**1.5 * abs(self._point.f):
            return True
        is_near_in_x = max(stiff / precision.stiff_share, flat / precision.flat_share) <= slope.reach
        is_near_in_f = slope.rate * max(stiff, flat / VALLEY) <= 2 * self._beside_f(seen)
        return is_near_in_x and (is_near_in_f or stiff <= 2 * ROUNDING * precision.eps * slope.reach)

    def _has_no_valley(self, slope: Slope, seen: Seen, allowed: float) -> bool:
        """However weak a penalty is, it moves x far along any direction in which f is flat."""
        is_in_sight = seen.longest / slope.scale <= self._precision.probe * slope.reach
        return (is_in_sight or seen.gain <= VALLEY * allowed) and slope.imbalance <= LAX * _BALANCE

    # The evidence of the probes.

    def _clears_all(self, whole: Slope, seen: Seen, is_stuck: bool, to_the_limit: float = 0.0) -> Verdict:
        slope = whole
        allowed = to_the_limit
        overshoot = HALF_WAY if to_the_limit else PAST_A_KINK
        step = MARGIN * math.sqrt(seen.shortest) * math.sqrt(seen.longest) if seen.longest else math.inf
        usual_step = None  # that suits the variables of the first round
        for _ in range(MOST_ROUNDS):
            rounding = ROUNDING * self._precision.eps * slope.rate * slope.reach
            tolerated = max(allowed, rounding, 0.0 if usual_step else self._negligible(slope, seen))
            probe = self._bracket(slope, step / slope.scale, tolerated, overshoot)
            if probe is None:
                return False
            own_step = probe.share * probe.length * slope.scale
            own = Seen(own_step, own_step, seen.stiffest) if usual_step else seen.with_probe(own_step)
            tolerated = max(allowed, rounding, self._negligible(slope, own))
            if not self._is_settled(slope, probe, tolerated, overshoot):
                if slope.is_whole and not is_stuck:
                    return False  # the method will find this gain by itself
                if gain := self._descend(slope, probe, tolerated, usual_step):
                    return gain
                # f did not fall as the gradient said. That is noise if it is small enough, and otherwise a kink.
                tolerated = max(tolerated, self._beside_f(Seen()))
                probe = self._bracket(slope, math.inf, tolerated, overshoot)
                if probe is None or not self._is_settled(slope, probe, tolerated, overshoot):
                    return False

            has_turned = probe.bend >= overshoot * probe.fall and probe.bend > 0
            allowed = max(allowed, SLACK * probe.gain if has_turned else min(tolerated, 2 * probe.fall))
            left = self._probes.without_cleared(slope, probe if has_turned else None, allowed)
            if has_turned:
                step = probe.length * slope.scale
                overshoot = HALF_WAY
                usual_step = usual_step or probe.share * step
                if slope.is_whole:
                    seen = seen.with_probe(usual_step)
                # The curvature measures x only if it is that of the variables which made up the slope.
                if left is not None and left.is_a_small_part_of(slope):
                    allowed = max(allowed, self._negligible(slope, own))
                    left = self._probes.without_cleared(left, probe, allowed)
            if left is not None and left.rate:
                slope = left
            elif left is not None and self._point.nit and (verdict := self._off_a_plateau(left)) is not True:
                return verdict
            else:
                return bool(to_the_limit) or self._has_no_valley(whole, seen, max(allowed, tolerated))
        return False

    def _is_settled(self, slope: Slope, probe: Probe, allowed: float, overshoot: float) -> bool:
        """Whether the probe has passed a minimum that is not worth having, or bounds have stopped it as soon."""
        if probe.rise < -allowed - self._hidden() - probe.fall:
            return False
        if probe.bend < overshoot * probe.fall:
            return probe.fall < min(allowed, slope.rate * probe.length / 2)
        return probe.gain <= allowed

    def _bracket(self, slope: Slope, length: float, allowed: float, overshoot: float) -> Probe | None:
        """A probe that goes past the minimum, or far enough to promise a gain. None if f is too rough for either."""
        precision = self._precision
        enough = 2 * overshoot * allowed / slope.rate
        least = SHORTEST * precision.eps * slope.reach
        length = max(min(length, enough or math.inf, precision.probe * slope.reach or math.inf), least)
        length = min(length, precision.largest)
        too_short = 0.0
        too_long = math.inf
        for _ in range(MOST_PROBES):
            probe = self._probes.along(slope, length)
            if probe.is_finite and probe.rise < -allowed - self._hidden() - probe.fall:
                return probe
            if not probe.is_finite or not self._is_local(probe, length <= least):
                too_long = length
                length /= STRETCH
            elif length >= enough or probe.bend >= overshoot * probe.fall or probe.fall < slope.rate * length / 2:
                return probe
            else:
                too_short = length
                straight = probe.fall / max(abs(probe.bend), precision.eps * probe.fall) / STRETCH if probe.fall else 0
                length = min(enough, max(precision.probe * slope.reach, max(straight, LEAST_GROWTH) * length))
            if not too_short < length < too_long:
                length = math.sqrt(too_short) * math.sqrt(too_long)
        return None

    def _is_local(self, probe: Probe, is_shortest: bool) -> bool:
        """Whether f fits its two slopes, as it need not where the probe has crossed a ridge or run up a wall.

        Far past the minimum only a parabola will do, and f must have the digits to show one.
        """
        above_tangent = probe.rise + probe.fall
        hidden = self._hidden()
        if WILD * probe.share <= 1 and probe.bend < 10 * hidden and not is_shortest:
            return False
        least, most = (0.2, 1.0) if probe.share > 1 / STRETCH else (0.45, 0.55)  # of the bend; on a parabola it is half
        return min(least * probe.bend, probe.bend) - hidden <= above_tangent <= max(most * probe.bend, 0) + hidden

    def _hidden(self) -> float:
        """The change in f that may be no more than noise."""
        return max(self._rounding.noise, self._precision.allowance * abs(self._point.f), self._beside_f(Seen()))

    def _descend(self, slope: Slope, probe: Probe, allowed: float, usual_step: float | None) -> Gain | None:
        """Looks for the minimum along the probe. Only a real fall counts: a short probe may read noise as a gain."""
        unresolved = max(self._rounding.noise, 8 * self._precision.eps * abs(self._point.f))
        best = None
        too_short = 0.0
        too_long = math.inf
        for _ in range(_MOST_TRIALS):
            steepness = 1 - 1 / probe.share if probe.is_finite and probe.share else -math.inf
            is_hidden_gain = abs(probe.rise) <= unresolved and abs(steepness) <= LEVEL and probe.gain > allowed
            is_credible = -probe.rise <= 2 * probe.fall or -probe.rise > self._hidden()
            is_lower = probe.is_finite and probe.rise < -max(allowed / 2, unresolved) and is_credible
            if is_hidden_gain or (is_lower and (best is None or probe.rise < best.rise)):
                best = probe
                if abs(steepness) <= LEVEL:
                    break
            elif best is not None and probe.rise == best.rise:
                break  # at the bounds
            if steepness > 0 and probe.rise <= (best.rise if best else 0.0) + self._hidden():
                too_short = probe.length
            else:
                too_long = probe.length
            length = probe.length * (min(probe.share, STRETCH) if probe.is_finite else 0.0)
            if not too_short < length < too_long:
                length = math.sqrt(too_short) * math.sqrt(too_long) if too_short else too_long / 10
            if slope.rate * too_long <= allowed or too_long <= 1.1 * too_short:
                break
            probe = self._probes.along(slope, length)
        if best is None:
            return None
        if best is not probe:
            self._probes.along(slope, best.length)
        step = best.length * slope.scale
        fall = -best.rise if best.rise < -unresolved else best.gain
        return Gain(fall, step=usual_step or step, factor=step / (usual_step or step), is_neglected=not slope.is_whole)

    def _off_a_plateau(self, slope: Slope) -> Verdict:
        """For variables whose gradient is exactly 0, as a step that was far too long leaves it by underflow.

        They are moved towards 0, where such a step has mostly come from. If f does not change, it does not use them.
        """
        left = self._probes.without_those_that_respond(slope)
        if left is None:
            return True
        level = 0.0  # both are powers of a half
        higher = power = float(PLATEAU_DEPTH)
        while True:
            probe = self._probes.shrunk(left, 0.5**power)
            if probe.is_finite and probe.rise < -self._hidden():
                return Gain(-probe.rise, is_neglected=True)
            if probe.rise <= self._hidden():
                level = power
            else:
                higher = power
            if higher - level <= 1:
                break
            power = (level + higher) / 2
        return True

    # Minima at 0 and at infinity.

    def _origin(self) -> Verdict:
        """0, if it is the minimiser for which x is heading. It is then a candidate like any other point.

        From far away, a maximum or a saddle at 0 can look like a minimum. So near 0, f must still rise towards x, and
        must be either the quadratic that it is at x, or have no quadratic part at all.
        """
        shrink = self._precision.eps**2
        near = self._probes.multiple(shrink)
        share = near.grad_norm / self._point.grad_norm / shrink
        if not (near.slope >= 0 and (share <= shrink**0.5 or LINEAR <= share <= shrink**-0.5)):
            return False
        origin = self._probes.multiple(0.0)
        return origin.grad_norm == 0 and self._is_no_higher(origin) and Gain(self._point.f - origin.f, "origin")

    def _fall_to_a_limit(self) -> float | None:
        """How far f falls as x grows in proportion, if it levels off.

        It looks as far as the dtype allows, since a logarithm that turns f round may show very late.
        """
        precision = self._precision
        factor = OUTWARD
        while True:
            far = self._probes.multiple(factor)
            is_fading = far.grad_norm <= self._point.grad_norm * factor**-1.5
            if not (self._is_no_higher(far) and far.slope <= 0 and is_fading):
                return None
            factor *= factor
            if far.slope == 0 or factor > precision.largest**FARTHEST:
                fall = max(self._point.f - far.f, 8 * precision.eps * abs(far.f))
                return fall if -far.slope <= precision.eps * fall else None

    def _is_no_higher(self, other: RayPoint) -> bool:
        return -math.inf < other.f <= self._point.f + 8 * self._precision.eps * abs(self._point.f)
