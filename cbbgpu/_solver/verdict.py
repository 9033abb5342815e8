"""The convergence test. `docs/method.md` gives the rule and its reasons.

A tolerance that the caller gives is taken at its word. Otherwise the gradient is set against what it would be at a
distance of x's own size from a minimiser, in the stiffest and in the flattest direction. No number here has a unit.
"""

import math
from dataclasses import dataclass

from .._measure import RayPoint, Secant, Sizes
from .gauge import Gauge
from .limits import Limits
from .precision import LAX, Precision
from .probes import Probes
from .state import Point

# A narrow valley shows only once the gradient across it has gone, so x must stay near for this many iterations.
_HOLD = 5
_STALE = 16.0  # x is measured again once the gradient has fallen by this factor
_BALANCE = 1e-2  # the subgradient's largest share of the pull of a penalty
_SHRUNK = 1e-2  # x may be heading for 0 once it is this share of x0


@dataclass(slots=True, kw_only=True)
class Evidence:
    """What has been measured and tried, so that none of it is repeated too soon."""

    size: float  # of x, when it was last measured
    sized_grad_norm: float  # the gradient norm then
    sized_nit: int  # and the iteration
    held_since: int = -1  # the iteration since which x has been near, or -1
    probe_below: float = math.inf  # the gradient norm under which the descent probe is worth another try
    level_below: float = math.inf  # the same for the probe towards infinity
    origin_below: float  # the size under which 0 is worth another try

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

    @property
    def tolerance(self) -> float:
        """The gradient norm that passes with no further look: the caller's, or else 0."""
        return self._limits.tolerance(self._point.grad_norm_start)

    @property
    def likely_tolerance(self) -> float:
        """A positive guess at the gradient norm on which the solve will end."""
        share = self._precision.eps if self.is_literal else self._precision.stiff_share
        return self.tolerance or share * self._point.grad_norm_start

    def start_afresh(self) -> None:
        """After x has jumped to another place."""
        self.gauge, self.evidence = Gauge.at(self._point), Evidence.at_start(self._point)
        self.evidence.sized_grad_norm = math.inf

    def holds(self) -> bool:
        point, evidence, gauge = self._point, self.evidence, self.gauge
        if _STALE * point.grad_norm < evidence.sized_grad_norm or point.nit > 2 * evidence.sized_nit + _HOLD:
            self._measure()
        if not self._is_near(evidence.size):
            if point.grad_norm <= 2 * gauge.halved_to:  # more is a spike, as BB steps make, and undoes nothing
                evidence.held_since = -1
            return False
        if evidence.held_since < 0:
            evidence.held_since = point.nit
        # A gradient that falls fast gains digits for next to nothing.
        is_gaining = gauge.is_falling_fast(point.nit) and not self._is_below(self._precision.floor)
        has_settled = gauge.is_at_rest(point.nit) or (point.nit >= evidence.held_since + _HOLD and not is_gaining)
        has_settled |= self._is_below(self._precision.eps**2)  # it is on its way to underflow
        if not (has_settled and point.grad_norm < evidence.probe_below):
            return False
        sizes = self._probes.sizes()
        size = sizes.typical(self._precision.least_size)
        holds = self._is_near(size) and self._is_confirmed(size, sizes, lax=False)
        evidence.size, evidence.probe_below = size, point.grad_norm / 2
        return holds

    def holds_at_a_stall(self) -> bool:
        """Rounding allows no better, so less will do. It may also hide a minimiser at 0, where x has no size."""
        precision, point, sizes = self._precision, self._point, self._probes.sizes()
        least = math.sqrt(precision.eps) * max(point.size_start, point.unit)
        self.gauge.longest = self.gauge.latest_longest  # any flatter direction was left behind with an earlier face
        # The rounding error of a large variable reaches the gradient of the small ones.
        return self._is_confirmed(max(sizes.free, precision.least_size**2 * sizes.whole, least), sizes, lax=True)

    def holds_in_a_search(self, trials: int, last: Secant) -> bool:
        """Whether x is the answer already, and a search that has made this many `trials` is looking for nothing."""
        point, precision = self._point, self._precision
        if point.nit:
            return trials == _HOLD and self.holds_at_rounding()
        if not (trials == 1 and point.grad_norm * last[0] <= LAX * precision.stiff_share * point.size_start):
            return False
        sizes = self._probes.sizes()
        return self._is_confirmed(sizes.typical(precision.least_size), sizes, lax=True)

    def holds_at_rounding(self) -> bool:
        """A gradient that is all rounding can show nothing more, so x need not stay near."""
        if self.gauge.shortest < math.inf and not self._is_below(self._precision.floor):
            return False
        sizes = self._probes.sizes()
        return self._is_confirmed(sizes.typical(self._precision.least_size), sizes, True, self._precision.floor)

    def origin(self) -> RayPoint | None:
        """0, as the trial point, if it is the minimiser. No test in proportion to x would ever pass on the way."""
        evidence = self.evidence
        if not (self._point.grad_norm <= self.likely_tolerance and evidence.size < evidence.origin_below):
            return None
        origin = self._probes.origin()
        evidence.origin_below = evidence.size / 10
        return origin

    def is_at_infinity(self) -> bool:
        """Whether f has no minimiser, and its gradient has all but gone on the way to a limit."""
        point, evidence = self._point, self.evidence
        if point.grad_norm > min(self.likely_tolerance, evidence.level_below):
            return False
        is_in_sight = point.grad_norm * self.gauge.longest <= self._precision.probe * evidence.size
        if is_in_sight or evidence.size < _SHRUNK * point.size_start:
            return False
        levels_off = self._probes.levels_off()
        evidence.level_below = point.grad_norm / 10
        return levels_off

    def _measure(self) -> None:
        point, evidence = self._point, self.evidence
        evidence.size = self._probes.sizes().typical(self._precision.least_size)
        evidence.sized_nit, evidence.sized_grad_norm = point.nit, point.grad_norm

    def _is_near(self, size: float) -> bool:
        return self._point.grad_norm <= self._precision.tolerance(size, self.gauge.shortest, self.gauge.longest)

    def _is_below(self, share: float) -> bool:
        """Of the stiffest gradient."""
        return self._point.grad_norm * self.gauge.shortest <= share * self.evidence.size

    def _is_confirmed(self, size: float, sizes: Sizes, lax: bool, share: float = 1.0) -> bool:
        """Whether any penalty is in balance, and a probe along the gradient finds the minimum just beyond x.

        The gradient must then pass the test, and be within this `share` of the stiffest one.
        """
        # However weak a penalty is, it moves x far along any direction in which f is flat.
        if sizes.imbalance > (LAX if lax else 1) * _BALANCE:
            return False
        secant, turns = self._probes.descent(size, self.gauge)
        shortest, longest = min(secant[0], self.gauge.shortest), max(secant[1], self.gauge.longest)
        tolerance = min(self._precision.tolerance(size, shortest, longest, lax), share * size / shortest)
        return turns and self._point.grad_norm <= tolerance
