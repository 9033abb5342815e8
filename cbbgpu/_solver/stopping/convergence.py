"""The default convergence test, for a caller who gives no tolerance. `docs/method.md` gives the rule and its reasons.

The gradient is set against what it would be at a distance of x's own size from a minimiser, in the stiffest and in the
flattest direction. x is *near* if it is a small share of both. No number here has a unit.
"""

import math
from dataclasses import dataclass

from ..._totals import RayPoint, SizeTotals
from ..point import Point
from ..precision import LAX, Precision
from ..trial import Secant
from .curvature import CurvatureRange
from .probes import Probes

# A narrow valley shows only once the gradient across it has gone, so x must stay near for this many iterations.
HOLD = 5
_STALE = 16.0  # x is measured again once the gradient has fallen by this factor
_BALANCE = 1e-2  # the subgradient's largest share of the pull of a penalty
SHRUNK = 1e-2  # x may be heading for 0 once it is this share of x0


def typical_size(sizes: SizeTotals, precision: Precision) -> float:
    """A mean of |x| by fourth roots, which neither a few large variables nor a few zeros can rule.

    Weighted by the gradient, it also finds a few small variables that have not settled among many large ones. The
    largest variables still count for a little, since all the others may be heading for 0.
    """
    root = min(sizes.weighted_root / sizes.weight, sizes.root / sizes.free) if sizes.weight else 0.0
    least = precision.least_size
    return max(root**4, least * sizes.free_norm, least * least * sizes.x_norm)


@dataclass(slots=True, kw_only=True)
class Evidence:
    """What has been measured and tried, so that none of it is repeated too soon."""

    size: float  # of x, when it was last measured
    sized_grad_norm: float  # the gradient norm then
    sized_nit: int  # and the iteration
    near_since: int = -1  # the iteration since which x has been near, or -1
    probe_below: float = math.inf  # the gradient norm under which the descent probe is worth another try
    infinity_below: float = math.inf  # the same for the probe towards infinity
    origin_below: float  # the size under which 0 is worth another try

    @classmethod
    def at_start(cls, point: Point) -> "Evidence":
        size = point.size_start
        return cls(size=size, sized_grad_norm=point.grad_norm, sized_nit=point.nit, origin_below=SHRUNK * size)


class ConvergenceTest:
    """Each method that probes changes the state only after its last evaluation, so a stop inside can be resumed."""

    def __init__(self, precision: Precision, point: Point, probes: Probes) -> None:
        self._precision, self._point, self._probes = precision, point, probes
        self.curvature, self.evidence = CurvatureRange.at(point), Evidence.at_start(point)
        self._is_near = False

    def start_afresh(self) -> None:
        """After x has jumped to another place."""
        self.curvature, self.evidence = CurvatureRange.at(self._point), Evidence.at_start(self._point)
        self.evidence.sized_grad_norm = math.inf

    def is_worth_probing(self) -> bool:
        """Takes in a new point. True if x is near, or the gradient has fallen enough for a minimum at 0 or infinity."""
        point, evidence, curvature, precision = self._point, self.evidence, self.curvature, self._precision
        grad_norm = point.grad_norm
        if _STALE * grad_norm < evidence.sized_grad_norm or point.nit > 2 * evidence.sized_nit + HOLD:
            evidence.size = typical_size(self._probes.sizes(), precision)
            evidence.sized_nit, evidence.sized_grad_norm = point.nit, grad_norm
        self._is_near = grad_norm <= precision.tolerance(evidence.size, curvature.shortest, curvature.longest)
        if self._is_near and evidence.near_since < 0:
            evidence.near_since = point.nit
        elif not self._is_near and grad_norm <= 2 * curvature.halved_to:  # more is a BB step's spike, which passes
            evidence.near_since = -1
        return self._is_near or grad_norm <= precision.stiff_share * point.grad_norm_start

    def holds(self) -> bool:
        """Whether x has stayed near for long enough, and a probe confirms it."""
        point, evidence, curvature, precision = self._point, self.evidence, self.curvature, self._precision
        if not (self._is_near and self._has_settled() and point.grad_norm < evidence.probe_below):
            return False
        sizes = self._probes.sizes()
        size = typical_size(sizes, precision)
        is_near = point.grad_norm <= precision.tolerance(size, curvature.shortest, curvature.longest)
        holds = is_near and self._is_confirmed(size, sizes, lax=False)
        evidence.size, evidence.probe_below = size, point.grad_norm / 2
        return holds

    def holds_in_a_search(self, trials: int, last: Secant) -> bool:
        """For a search that has made this many `trials`. From x0, the first shows whether it is a restart."""
        point, precision = self._point, self._precision
        if point.nit:
            return trials == HOLD and self.holds_at_rounding()
        if not (trials == 1 and point.grad_norm * last[0] <= LAX * precision.stiff_share * point.size_start):
            return False
        sizes = self._probes.sizes()
        size = typical_size(sizes, precision)
        # Two evaluations cannot show a valley among small variables, so a spread of sizes counts twice.
        return self._is_confirmed(size * min(1.0, size / (sizes.free_norm or math.inf)), sizes, lax=True)

    def holds_at_rounding(self) -> bool:
        """A gradient that is all rounding can show nothing more, so x need not stay near."""
        precision = self._precision
        if self.curvature.shortest < math.inf and not self._is_below(precision.floor):
            return False
        sizes = self._probes.sizes()
        return self._is_confirmed(typical_size(sizes, precision), sizes, lax=True, share=precision.floor)

    def holds_at_a_stall(self) -> bool:
        """Rounding allows no better, so less will do. It may also hide a minimiser at 0, where x has no size."""
        precision, point, sizes = self._precision, self._point, self._probes.sizes()
        least = math.sqrt(precision.eps) * max(point.size_start, point.unit)
        self.curvature.longest = self.curvature.latest_longest  # a flatter one may belong to another active set
        # The rounding error of a large variable reaches the gradient of the small ones, so here it counts in full.
        size = max(sizes.free_norm, precision.least_size**2 * sizes.x_norm, least)
        return self._is_confirmed(size, sizes, lax=True)

    def holds_at_infinity(self) -> bool:
        """Whether f has no minimiser, and its gradient has all but gone on the way to a limit."""
        point, evidence = self._point, self.evidence
        if not self._has_fallen() or point.grad_norm > evidence.infinity_below:
            return False
        is_in_sight = point.grad_norm * self.curvature.longest <= self._precision.probe * evidence.size
        if is_in_sight or evidence.size < SHRUNK * point.size_start:
            return False
        levels_off = self._probes.levels_off()
        evidence.infinity_below = point.grad_norm / 10
        return levels_off

    def origin(self) -> RayPoint | None:
        """0, as the trial point, if it is the minimiser. No test in proportion to x would ever pass on the way."""
        evidence = self.evidence
        if not (self._has_fallen() and evidence.size < evidence.origin_below):
            return None
        origin = self._probes.origin()
        evidence.origin_below = evidence.size / 10
        return origin

    def _has_settled(self) -> bool:
        nit, curvature, precision = self._point.nit, self.curvature, self._precision
        if curvature.is_at_rest(nit) or self._is_below(precision.eps**2):  # the second is on its way to underflow
            return True
        # A gradient that falls fast gains digits for next to nothing.
        is_gaining = curvature.is_falling_fast(nit) and not self._is_below(precision.floor)
        return nit >= self.evidence.near_since + HOLD and not is_gaining

    def _has_fallen(self) -> bool:
        return self._point.grad_norm <= self._precision.stiff_share * self._point.grad_norm_start

    def _is_below(self, share: float) -> bool:
        """Of the stiffest gradient."""
        return self._point.grad_norm * self.curvature.shortest <= share * self.evidence.size

    def _is_confirmed(self, size: float, sizes: SizeTotals, lax: bool, share: float = 1.0) -> bool:
        """Whether any penalty is in balance, and a probe along the gradient finds the minimum just beyond x.

        The gradient must then pass the test, and be within this `share` of the stiffest one.
        """
        # However weak a penalty is, it moves x far along any direction in which f is flat.
        if sizes.imbalance > (LAX if lax else 1) * _BALANCE:
            return False
        secant, turns = self._probes.descent(size, self.curvature)
        shortest, longest = min(secant[0], self.curvature.shortest), max(secant[1], self.curvature.longest)
        tolerance = min(self._precision.tolerance(size, shortest, longest, lax), share * size / shortest)
        return turns and self._point.grad_norm <= tolerance
