"""When a point is worth the evaluations of a confirmation. Nothing here can make it a success."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from ..point import Point
from ..precision import LAX, Precision
from ..trial import Secant, Trial
from .confirmation import Candidate, Confirmation, Verdict
from .curvature import STRETCH, CurvatureRange, Seen, gain_along
from .probes import Probes, Slope

# A narrow valley shows only once the gradient across it has gone, so x must stay near for this many iterations.
HOLD = 5
_STALE = 16.0  # x is measured again once the gradient has changed by this factor
ALL_THE_WAY = 0.1  # x may be heading for 0 if the minimiser seems to be this share of its size away
ORIGIN_AGAIN = 1e3  # the fall in the gradient after which the ray towards 0 is worth another try
INFINITY_AGAIN = 10.0  # and that towards infinity


class Occasion(Enum):
    STEP = auto()  # x is a new point
    LAST_CHANCE = auto()  # a search keeps trying, or no iteration is left
    STALL = auto()


@dataclass(slots=True, kw_only=True)
class Evidence:
    """What has been measured and tried, so that none of it is repeated too soon."""

    size: float = 0.0  # the `reach` of x when it was last measured, as a step times the gradient norm
    spread: float = 0.0  # q.C q over the square of that norm
    sized_grad_norm: float = math.inf  # the gradient norm then
    sized_nit: int = 0  # and the iteration
    near_since: int = -1  # the iteration since which x has been near, or -1
    probe_below: float = math.inf  # the gradient norm under which a near x is worth another try
    infinity_below: float = math.inf  # the same for the ray towards infinity
    origin_below: float = math.inf  # and for 0


class ConvergenceTest:
    """It changes its state only after a confirmation's last evaluation, so a stop inside one can be resumed."""

    def __init__(
        self, precision: Precision, point: Point, probes: Probes, confirmation: Confirmation, rescales: bool
    ) -> None:
        self._precision = precision
        self._point = point
        self._probes = probes
        self._confirmation = confirmation
        self._rescales = rescales
        self.curvature = self._new_range(math.inf)
        self.evidence = Evidence()

    def start_afresh(self) -> None:
        """After x has jumped to another place."""
        self.curvature = self._new_range(self.curvature.stiffest)
        self.evidence.sized_grad_norm = self.evidence.probe_below = math.inf
        self.evidence.near_since = -1

    def note_step(self, trial: Trial, secant: Secant, grad_norm_before: float) -> None:
        """Where the method learns the units of x, a norm that ignores them serves: the root of the step's slope.

        That is a step behind, so it follows the plain norm where that plunges.
        """
        norm = trial.grad_norm
        if self._rescales:
            share = trial.grad_norm / grad_norm_before
            norm = math.sqrt(abs(trial.slope)) * (share if STRETCH * share < 1 else 1.0)
        self.curvature.note_step(secant, gain_along(trial), norm, self._point.nit)

    def verdict(self, occasion: Occasion, last_trial: Callable[[], Secant]) -> Verdict:
        """Before the first step, a search's `last_trial` is all that is seen of the curvature."""
        if occasion is Occasion.STEP and self._point.grad_norm != 0:
            return self._point.nit > 0 and self._after_a_step()
        curvature = self.curvature
        seen = curvature.seen
        if occasion is Occasion.STALL or self._point.grad_norm == 0:
            # A flatter curvature than the latest may belong to another active set.
            return self._confirmation.verdict(Candidate.STUCK, seen._replace(longest=curvature.latest_longest))
        if not self._point.nit:
            is_candidate = self._is_a_restart(last_trial())
            seen = Seen(*last_trial())
        else:
            has_plunged = seen.shortest == math.inf and seen.longest > 0
            is_candidate = has_plunged or self._is_below(self._precision.floor)
        return is_candidate and self._confirmation.verdict(Candidate.STUCK, seen)

    def _new_range(self, stiffest: float) -> CurvatureRange:
        nit = self._point.nit
        norm = math.inf if self._rescales else self._point.grad_norm
        return CurvatureRange(
            stiffest=stiffest, norm=norm, stretch_from=norm, stretch_nits=[nit, nit], halved_to=norm, halved_nit=nit
        )

    def _after_a_step(self) -> Verdict:
        point = self._point
        evidence = self.evidence
        curvature = self.curvature
        norm = point.grad_norm
        if _STALE * norm < evidence.sized_grad_norm or point.nit > 2 * evidence.sized_nit + HOLD:
            self._measure_x()
        # As after most steps, so it must be quick to find: a GPU waits meanwhile.
        is_far = norm * curvature.shortest > self._precision.stiff_share * evidence.size and evidence.spread * norm * (
            norm * curvature.longest
        ) > self._precision.beyond_f * abs(point.f)
        is_near = not is_far and self._confirmation.is_near(
            Slope(1 / norm, evidence.spread * norm, evidence.size), curvature.seen
        )
        if is_near and evidence.near_since < 0:
            evidence.near_since = point.nit
        elif not is_near and curvature.norm <= 2 * curvature.halved_to:  # more is a BB step's spike, which passes
            evidence.near_since = -1
        if is_near and self._has_settled() and point.grad_norm < evidence.probe_below:
            verdict = self._confirmation.verdict(Candidate.NEAR, curvature.seen)
            evidence.probe_below = point.grad_norm / 2
            return verdict

        # No test in proportion to x would pass on the way to a minimum at 0 or at infinity.
        if point.grad_norm > self._precision.stiff_share * point.grad_norm_start:
            return False
        distance = curvature.longest * norm
        if distance >= ALL_THE_WAY * evidence.size and point.grad_norm <= evidence.origin_below:
            verdict = self._confirmation.verdict(Candidate.TO_ZERO, curvature.seen)
            evidence.origin_below = point.grad_norm / ORIGIN_AGAIN
            return verdict
        if (
            not is_near
            and distance > self._precision.probe * evidence.size
            and point.grad_norm <= evidence.infinity_below
        ):
            verdict = self._confirmation.verdict(Candidate.TO_INFINITY, curvature.seen)
            evidence.infinity_below = point.grad_norm / INFINITY_AGAIN
            return verdict
        return False

    def _measure_x(self) -> None:
        """It takes a pass."""
        evidence = self.evidence
        norm = self._point.grad_norm
        slope = self._probes.slope()
        evidence.size = slope.reach * (slope.scale * norm)
        evidence.spread = slope.rate / norm / (slope.scale * norm)
        evidence.sized_grad_norm = norm
        evidence.sized_nit = self._point.nit

    def _has_settled(self) -> bool:
        nit = self._point.nit
        eps = self._precision.eps
        fall_left = self.evidence.spread * self._point.grad_norm * (self._point.grad_norm * self.curvature.longest)
        is_vanishing = self._is_below(eps**2) or fall_left <= eps**3 * abs(self._point.f)  # on its way to underflow
        if self.curvature.is_at_rest(nit) or is_vanishing:
            return True
        # A gradient that falls fast gains digits for next to nothing.
        is_gaining = self.curvature.is_falling_fast(nit) and not self._is_below(self._precision.floor)
        return nit >= self.evidence.near_since + HOLD and not is_gaining

    def _is_a_restart(self, first_trial: Secant) -> bool:
        slope = self._probes.slope()
        return first_trial[0] / slope.scale <= LAX * self._precision.stiff_share * slope.reach

    def _is_below(self, share: float) -> bool:
        """Of the gradient at a distance of x's own size, in the stiffest direction."""
        return self._point.grad_norm * self.curvature.shortest <= share * self.evidence.size
