"""Whether x is a minimiser. `docs/method.md` gives the rule and its reasons.

A tolerance that the caller gives is taken at its word. Otherwise the gradient is set against what it would be one
size of x away from the minimiser, in the stiffest and in the flattest direction. Neither depends on units or on x0.
"""

import math
from dataclasses import dataclass

from .._measure import RayPoint, Secant
from .gauge import Gauge
from .limits import Limits
from .precision import Precision
from .probes import Probes
from .state import LARGEST_ORDINARY, SMALLEST_ORDINARY, Point

_FAR = 100.0  # x0 was far if its gradient was this many times the stiffest one here
# A narrow valley shows only once the gradient across it has gone, so a solve goes on for this many iterations: the
# first in ordinary units, where the gradient is falling fast, and the second in any others.
_SHORT_HOLD, _HOLD = 2, 5
_SETTLE = 20  # iterations after which a gradient that has stopped falling is at the level of a valley's floor
_STALE = 4.0  # x is measured again once the gradient has fallen, or the run has grown, by this factor
_SHRUNK = 1e-2  # x may be heading for 0 once it is this share of x0


@dataclass(slots=True, kw_only=True)
class Evidence:
    """What has been measured and tried, so that none of it is repeated too soon."""

    size: float
    sized_grad_norm: float
    sized_nit: int
    held_since: int = -1
    doubted_since: int = -1
    doubted_level: float = 0.0
    probe_below: float = math.inf  # gradient norms
    level_below: float = math.inf
    origin_below: float  # a size

    @classmethod
    def at_start(cls, point: Point) -> "Evidence":
        size = point.size_start
        return cls(size=size, sized_grad_norm=point.grad_norm, sized_nit=point.nit, origin_below=_SHRUNK * size)


class Verdict:
    """Each method that probes changes the state only after its last evaluation, so a stop inside can be resumed."""

    def __init__(self, limits: Limits, precision: Precision, point: Point, probes: Probes) -> None:
        self._limits, self._precision, self._point, self._probes = limits, precision, point, probes
        self.is_literal = limits.is_literal
        self.gauge, self.evidence = Gauge.at(point), Evidence.at_start(point)
        self.set_tolerance()

    def set_tolerance(self) -> None:
        """The caller's, or the paper's. Call it again when the first gradient or the precision has changed."""
        self.tolerance = self._limits.tolerance(self._precision, self._point.grad_norm_start)

    @property
    def likely_tolerance(self) -> float:
        """A positive guess at the gradient norm on which the solve will end."""
        precision, first = self._precision, self._point.grad_norm_start
        if self.is_literal:
            return self.tolerance or precision.eps * first
        return self._limits.in_any_units(precision, first)

    @property
    def is_plain(self) -> bool:
        """Whether x passes with no need to look further."""
        return self._point.grad_norm <= (self.tolerance if self.is_literal else 0.0)

    @property
    def is_open(self) -> bool:
        """Whether there is any reason to look."""
        point, precision = self._point, self._precision
        if point.grad_norm <= self.tolerance:
            return True
        if self.is_literal or not self.gauge.is_at_rest(point.nit):
            return False
        has_fallen = point.grad_norm <= precision.gtol * point.grad_norm_start  # the size on record may be out of date
        return has_fallen or point.grad_norm * self.gauge.shortest <= _FAR * precision.floor * self.evidence.size

    def start_afresh(self) -> None:
        """After x has jumped to another place."""
        self.gauge, self.evidence = Gauge.at(self._point), Evidence.at_start(self._point)
        self.evidence.sized_grad_norm = math.inf

    def holds(self) -> bool:
        point, evidence = self._point, self.evidence
        if _STALE * point.grad_norm < evidence.sized_grad_norm or point.nit > _STALE * evidence.sized_nit:
            self._measure_size()
        if not (self._is_classic() or self._is_due()):
            return False
        self._measure_size()
        if self._is_classic():
            return True
        if not self._is_due():
            return False
        secant, turns = self._probes.descent(evidence.size, self.gauge)
        evidence.probe_below = point.grad_norm / 2
        self.gauge.note(secant)
        return turns and self._is_near() and not self._must_hold()

    def holds_at_a_stall(self) -> bool:
        """Rounding allows no better, so less will do. It may also hide a minimiser at 0, where x has no size."""
        precision, point = self._precision, self._point
        size = max(self._probes.size(), math.sqrt(precision.eps) * max(point.size_start, point.unit))
        secant, turns = self._probes.descent(size, self.gauge)
        if not turns:
            return False
        self.gauge.note(secant)
        stiffest, flattest = self._gradients(size)
        return point.grad_norm <= min(precision.loose * stiffest, precision.nearby * flattest)

    def holds_at_start(self, first: Secant) -> bool:
        """Whether x0 is the answer already: its gradient would pass if the solve had begun at 0."""
        point, share = self._point, 10 * self._precision.rtol
        if not point.grad_norm * first[0] <= 10 * share * point.size_start:
            return False
        return point.grad_norm <= share * self._probes.cold_gradient() < math.inf

    def origin(self) -> RayPoint | None:
        """0, as the trial point, if it is the minimiser. No test in proportion to x would ever pass on the way."""
        evidence = self.evidence
        if not (self._point.grad_norm <= self.tolerance and evidence.size < evidence.origin_below):
            return None
        origin = self._probes.origin()
        evidence.origin_below = evidence.size / 10
        return origin

    def is_at_infinity(self) -> bool:
        """Whether f has no minimiser, and has come as near to its limit as the paper's test asks."""
        precision, point, evidence = self._precision, self._point, self.evidence
        has_fallen = min(self.likely_tolerance, evidence.level_below)
        is_shrinking = evidence.size < _SHRUNK * point.size_start
        if point.grad_norm > has_fallen or is_shrinking:
            return False
        if point.grad_norm <= precision.nearby * self._gradients(evidence.size)[1]:
            return False  # a minimiser is in sight
        levels_off = self._probes.levels_off()
        evidence.level_below = point.grad_norm / 10
        return levels_off

    def _measure_size(self) -> None:
        point, evidence = self._point, self.evidence
        if (evidence.sized_nit, evidence.sized_grad_norm) != (point.nit, point.grad_norm):
            evidence.size = self._probes.size()
            evidence.sized_nit, evidence.sized_grad_norm = point.nit, point.grad_norm

    def _gradients(self, size: float) -> tuple[float, float]:
        """At a distance of `size` from a minimiser, the stiffest way and the flattest. inf where it is unknown."""
        shortest, longest = self.gauge.shortest, self.gauge.longest
        return size / shortest if shortest < math.inf else math.inf, size / longest if longest else math.inf

    def _is_ordinary(self) -> bool:
        """Whether the problem is in the units that the paper's test assumes, and x0 was not far."""
        size = self.evidence.size
        least = max(SMALLEST_ORDINARY, self._point.grad_norm_start / _FAR)
        return SMALLEST_ORDINARY <= size <= LARGEST_ORDINARY and self._gradients(size)[0] >= least

    def _is_classic(self) -> bool:
        return self._passes_classic_test() and not self._is_in_doubt() and not self._must_hold()

    def _passes_classic_test(self) -> bool:
        """The paper's test where it means what it should, however flat the flattest direction is."""
        precision, point, stiffest = self._precision, self._point, self._gradients(self.evidence.size)[0]
        if not (point.grad_norm <= self.tolerance and stiffest < math.inf and self._is_ordinary()):
            return False
        return point.grad_norm <= min(precision.gtol * min(1.0, point.grad_norm_start), precision.loose * stiffest)

    def _is_in_doubt(self) -> bool:
        """Where a very flat direction is in play, the gradient must go on falling. Along a long valley it does not."""
        point, evidence = self._point, self.evidence
        if point.grad_norm <= 3 * self._precision.nearby * self._gradients(evidence.size)[1]:
            return False
        if evidence.doubted_since < 0:
            evidence.doubted_since = point.nit
        if point.nit <= evidence.doubted_since + _SETTLE:
            evidence.doubted_level = self.gauge.halved_to
        return point.grad_norm > evidence.doubted_level / 4

    def _is_near(self) -> bool:
        precision, point = self._precision, self._point
        stiffest, flattest = self._gradients(self.evidence.size)
        is_small = point.grad_norm <= precision.gtol
        if point.grad_norm <= self.tolerance and self._is_ordinary():
            if point.grad_norm <= precision.floor * stiffest and self.gauge.is_at_rest(point.nit):
                return not self._is_in_doubt()
            share = 2 * precision.rtol if not is_small else precision.loose if point.nit else math.inf
            return point.grad_norm <= min(share * stiffest, precision.nearby * flattest)
        share = precision.tight if is_small else precision.floor
        return point.grad_norm <= min(share * stiffest, precision.near * flattest)

    def _must_hold(self) -> bool:
        point, evidence = self._point, self.evidence
        hold = _HOLD
        if self._is_ordinary():
            is_exact = point.grad_norm <= self._precision.floor * min(1.0, *self._gradients(evidence.size))
            hold = _SHORT_HOLD if point.nit > 0 and self.gauge.is_falling_fast(point.nit) and not is_exact else 0
        if evidence.held_since < 0:
            evidence.held_since = point.nit
        return point.nit < evidence.held_since + hold and not self.gauge.is_at_rest(point.nit)

    def _is_due(self) -> bool:
        """Whether a probe could end the solve."""
        point, evidence = self._point, self.evidence
        if evidence.size > 0 and self._is_near():
            return not self._must_hold() and point.grad_norm < evidence.probe_below
        is_spike = point.grad_norm > 2 * self.gauge.halved_to  # as BB steps make; it undoes nothing
        if not (is_spike or self._passes_classic_test()):
            evidence.held_since = -1
        return False
