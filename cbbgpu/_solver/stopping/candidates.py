"""The one trigger: when a point is worth the evaluations of a confirmation. Nothing here can make it a success."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from ..point import Point
from ..precision import LAX, Precision
from ..trial import Secant, Trial
from .confirmation import Candidate, Confirmation
from .criteria import MUCH
from .curvature import CurvatureRange, Seen, gain_along
from .probes import Probes, Slope, Verdict

# A narrow valley shows only once the gradient across it has gone, so x must stay near for this many iterations.
HOLD = 5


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
    judged_nit: int = 0  # the last iteration that has had its verdict, which a resumed solve must not ask for again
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
        self._hold = HOLD // 2 if confirmation.is_small else HOLD  # a Newton step will find any valley
        self.curvature = self._new_range(CurvatureRange())
        self.evidence = Evidence()

    def start_afresh(self, keeps_curvature: bool) -> None:
        """After x has jumped to another place, or f has changed."""
        self.curvature = self.curvature if keeps_curvature else self._new_range(self.curvature)
        self.evidence.sized_grad_norm = self.evidence.probe_below = math.inf
        self.evidence.judged_nit = 0
        self.evidence.near_since = -1

    def note_step(self, trial: Trial, secant: Secant, grad_norm_before: float) -> None:
        """Where the method learns the units of x, a norm that ignores them serves: the root of the step's slope.

        That is a step behind, so it follows the plain norm where that plunges.
        """
        norm = trial.grad_norm
        if self._rescales:
            share = trial.grad_norm / grad_norm_before
            norm = math.sqrt(abs(trial.slope)) * (share if MUCH * share < 1 else 1.0)
        self.curvature.note_step(secant, gain_along(trial), norm)

    def verdict(self, occasion: Occasion, last_trial: Callable[[], Secant]) -> Verdict:
        """Before the first step, a search's `last_trial` is all that is seen of the curvature."""
        point = self._point
        curvature = self.curvature
        if occasion is Occasion.STEP and point.grad_norm != 0:
            if point.nit <= self.evidence.judged_nit:
                return False
            verdict = self._after_a_gain() if self._is_newtons_turn() else self._after_a_step()
            self.evidence.judged_nit = point.nit
            return verdict
        seen = curvature.seen
        if occasion is Occasion.STALL or point.grad_norm == 0:
            # A flatter curvature than the latest may belong to another active set.
            latest = max(curvature.latest_longest, curvature.flattest)
            return self._confirmation.verdict(Candidate.STUCK, seen._replace(longest=latest))
        if point.nit:
            has_plunged = seen.shortest == math.inf and seen.longest > 0
            is_candidate = has_plunged or point.grad_norm * seen.shortest <= self._precision.floor * self.evidence.size
        else:  # x0 may be the answer of an earlier solve
            seen = Seen(*last_trial())
            slope = self._probes.slope()
            is_candidate = seen.shortest / slope.scale <= LAX * self._precision.stiff_share * slope.reach
        return is_candidate and self._confirmation.verdict(Candidate.STUCK, seen)

    def _is_newtons_turn(self) -> bool:
        """After a gain, a Newton step does better than the method, unless that can learn from what was found."""
        rule = self._point.rule
        is_alone = self._confirmation.is_small and not self._rescales and rule in ("valley", "probe")
        return (rule == "newton" or is_alone) and self.evidence.probe_below == math.inf

    def _after_a_gain(self) -> Verdict:
        verdict = self._confirmation.verdict(Candidate.STUCK, self.curvature.seen)
        self.evidence.probe_below = self._point.grad_norm
        return verdict

    def _new_range(self, earlier: CurvatureRange) -> CurvatureRange:
        norm = math.inf if self._rescales else self._point.grad_norm
        return CurvatureRange(stiffest=earlier.stiffest, flattest=earlier.flattest, norm=norm, stretch_from=norm)

    def _after_a_step(self) -> Verdict:
        point = self._point
        precision = self._precision
        evidence = self.evidence
        curvature = self.curvature
        norm = point.grad_norm
        if MUCH * norm < evidence.sized_grad_norm or point.nit > 2 * evidence.sized_nit + HOLD:
            self._measure_x()
        distance = curvature.longest * norm  # to the minimiser, at most
        # As after most steps, so it must be quick to find: a GPU waits meanwhile.
        is_far = norm * curvature.shortest > precision.stiff_share * evidence.size
        is_far = is_far and evidence.spread * norm * distance > precision.beyond_f * abs(point.f) + point.least_fall
        slope = None if is_far else Slope(1 / norm, evidence.spread * norm, evidence.size)
        is_near = slope is not None and self._confirmation.is_near(slope, curvature.seen)
        if not is_near:
            evidence.near_since = -1
        elif evidence.near_since < 0:
            evidence.near_since = point.nit
        elif point.nit >= evidence.near_since + self._hold and norm < evidence.probe_below:
            verdict = self._confirmation.verdict(Candidate.NEAR, curvature.seen)
            evidence.probe_below = norm / 2
            return verdict

        # No test in proportion to x would pass on the way to a minimum at 0 or at infinity.
        if norm > precision.stiff_share * point.grad_norm_start:
            return False
        if MUCH * distance >= evidence.size and norm <= evidence.origin_below:
            verdict = self._confirmation.verdict(Candidate.TO_ZERO, curvature.seen)
            evidence.origin_below = norm / MUCH**2
            return verdict
        if not is_near and distance > precision.probe * evidence.size and norm <= evidence.infinity_below:
            verdict = self._confirmation.verdict(Candidate.TO_INFINITY, curvature.seen)
            evidence.infinity_below = norm / MUCH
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
