"""Evaluations that are no part of a search: they only ask something about the point x."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from ..._records.coefficients import Aim, Sieve
from ..._records.totals import GradientTrial, LeftTotals, ProbeTrial, RayPoint, SizeTotals
from ..point import Point
from ..precision import Precision
from .criteria import MUCH, ROUNDING
from .faults import WITNESSES


class ProbeVectors(Protocol):
    """A probe moves the variables that are *left*. `_kernels/interface.py` describes the passes."""

    def sizes(self, q_scale: float, keeps_all: bool) -> SizeTotals:
        """Measures x against its gradient."""

    def try_aim(self, keeps_all: bool, aim: Aim) -> ProbeTrial:
        """Evaluates the objective there."""

    def sift(self, sieve: Sieve, aim: Aim) -> LeftTotals:
        """Drops the variables that this evaluation has cleared."""

    def try_multiple(self, factor: float) -> RayPoint:
        """Evaluates the objective with this factor on every variable whose gradient is not 0, within the bounds."""


class ObjectiveVectors(ProbeVectors, Protocol):
    def x_norm(self) -> float:
        """The sup-norm of x."""

    def try_descent(self, step: float) -> GradientTrial | None:
        """Evaluates the objective at P(x - step g). None if it is not finite there."""

    def round_to_single(self) -> bool:
        """Makes x, rounded to float32, the trial point, and says whether that is another point."""

    def is_same_at_trial(self) -> bool:
        """Evaluates the objective there, and says whether the gradient is the same to the bit."""


class Slope(NamedTuple):
    """How f falls as some variables go down their gradient q, to x - length C (scale q). C is the metric."""

    scale: float  # it brings their q near 1. A length is a step over this
    rate: float  # the fall in f for each unit of length
    reach: float  # the length that moves them by their own size, as a mean that no one large variable can rule
    is_whole: bool = True  # they are all the variables
    imbalance: float = 0.0  # q over the pull of a penalty, at its largest
    is_partial: bool = False  # some other variable has a slope too

    def energy(self, step: float) -> float:
        """The change in f from moving them by their own size, where this step leads to the minimum."""
        return self.rate * self.reach * (self.reach * self.scale / step) if step else 0.0


class Probe(NamedTuple):
    """What a step s showed. The changes in f are NaN or inf if it left the domain."""

    length: float
    step: float  # the length times the scale of its `Slope`
    rise: float  # of f
    fall: float  # that the slope at x promised: -g.s
    bend: float  # s.y
    gained: float = 0.0  # the fall in f, once that has been found to be real

    @classmethod
    def of(cls, trial: ProbeTrial, f: float, length: float, step: float) -> "Probe":
        return cls(length, step, trial.f - f, -trial.slope, trial.sy)

    @property
    def is_a_gain(self) -> bool:
        return self.gained > 0

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.rise + self.fall + self.bend)

    @property
    def share(self) -> float:
        """Of the step, to the minimum along it."""
        return self.fall / self.bend if self.bend > 0 else math.inf

    @property
    def gain(self) -> float:
        """The fall to that minimum."""
        return self.share * self.fall / 2 if self.fall > 0 else 0.0

    @property
    def step_to_the_minimum(self) -> float:
        return max(self.share * self.step, sys.float_info.min)

    @property
    def steepness(self) -> float:
        """The slope at its end over that at x: 0 at the minimum, and negative beyond it."""
        return 1 - self.bend / self.fall if self.is_finite and self.fall > 0 else -math.inf

    def passes_the_minimum(self, overshoot: float) -> bool:
        return self.bend > 0 and self.bend >= overshoot * self.fall


class Gain(NamedTuple):
    """A lower point, which is the last one evaluated."""

    fall: float  # in f
    rule: str = "probe"  # what found it, as the history reports: else "origin", "newton", "valley" or "smooth"
    is_neglected: bool = False  # it moves only variables that the method's steps have neglected
    step: float | None = None  # the step that suits the others
    factor: float = 1.0  # and how many times as long a step these need
    flattest: float = 0.0  # the step that smooth moves need, if it is one


Verdict: TypeAlias = bool | Gain


class Probes:
    def __init__(self, precision: Precision, point: Point, vectors: ProbeVectors, spend: Callable[[], None]) -> None:
        """`spend` counts an evaluation, or stops the solve if the budget has none left."""
        self._precision = precision
        self._point = point
        self._vectors = vectors
        self._spend = spend

    def slope(self) -> Slope:
        """Of all the variables. It takes no evaluation."""
        return self._slope(self._point.grad_norm, keeps_all=True)

    def along(self, slope: Slope, length: float) -> Probe:
        return self._try(slope, length, self._nudging(slope)._replace(length=min(length, self._precision.largest)))

    def shrunk(self, slope: Slope, factor: float) -> Probe:
        """For variables whose gradient is 0, and so have no way down: they go to this multiple of their values."""
        return self._try(slope, factor, Aim(idle_multiple=factor))

    def multiple(self, factor: float) -> RayPoint:
        self._spend()
        return self._vectors.try_multiple(factor)

    def without_cleared(self, slope: Slope, probe: Probe | None, allowed: float) -> Slope | None:
        """Of the variables that the last probe did not clear, or None if there are none.

        It clears those that met a bound within the `allowed` fall, and, given the `probe`, those whose bound is so.
        """
        ratio = math.sqrt(probe.bend / 2 / (allowed or probe.bend)) if probe else math.inf
        return self._sifted(slope, Sieve(False, ratio, allowed * slope.scale))

    def without_overshot(self, slope: Slope, probe: Probe, allowed: float) -> Slope | None:
        """The same for a probe that found a gain. It clears only variables that it moved far too far for the others.

        None if there are no such variables.
        """
        bend = max(probe.bend, 0.0)
        ratio = max(math.sqrt(bend / 2 / allowed) if allowed else math.inf, MUCH * MUCH * bend / probe.fall, 1.0)
        left = self._sifted(slope, Sieve(False, ratio))
        return left if left and left.rate and left.is_partial else None

    def without_those_that_respond(self, slope: Slope) -> Slope | None:
        """For variables whose gradient is 0: those for which it still is after a small move. At a minimum it is not."""
        factor = 1 - math.sqrt(self._precision.eps)
        if not self._vectors.sift(Sieve(slope.is_whole), Aim(idle_multiple=factor)).s_norm:
            return None
        self.shrunk(slope, factor)
        left = self._vectors.sift(Sieve(False, 1.0, 0.0), Aim(idle_multiple=factor))
        return slope._replace(is_whole=False) if left.s_norm else None

    def _sifted(self, slope: Slope, sieve: Sieve) -> Slope | None:
        left = self._vectors.sift(sieve, self._nudging(slope))
        return self._slope(left.q_norm, keeps_all=False) if left.s_norm else None

    def _slope(self, q_norm: float, keeps_all: bool) -> Slope:
        scale = self._precision.scale_to_one(q_norm)
        sizes = self._vectors.sizes(scale, keeps_all)
        root = sizes.weighted_root / sizes.rate if sizes.rate else 0.0
        reach = root * root * root * root
        return Slope(scale, sizes.rate / scale, reach, keeps_all, sizes.imbalance, sizes.cleared_norm > 0)

    def _nudging(self, slope: Slope) -> Aim:
        precision = self._precision
        share = ROUNDING * precision.eps
        return Aim(slope.scale, 0.0, share, 1 / (precision.eps * precision.largest), idle_multiple=1 - share)

    def _try(self, slope: Slope, length: float, aim: Aim) -> Probe:
        self._spend()
        trial = self._vectors.try_aim(slope.is_whole, aim)
        return Probe.of(trial, self._point.f, length, max(length * slope.scale, sys.float_info.min))


class ObjectiveProbes(Probes):
    """With those that ask what kind of function the caller has given."""

    _vectors: ObjectiveVectors

    def distance_downhill(self, length: float) -> float:
        """To the minimum along -g, as a step of this length shows it: inf if f is linear, and 0 if it is not convex."""
        self._spend()
        trial = self._vectors.try_descent(min(length / self._point.grad_norm, self._precision.largest))
        if trial is None:
            return 0.0
        return math.inf if trial.yy == 0 else trial.ss / trial.sy * self._point.grad_norm if trial.sy > 0 else 0.0

    def is_random(self) -> bool:
        """Whether two evaluations at x differ by more than sums taken in another order would."""
        first = self.multiple(1.0).f
        second = self.multiple(1.0).f
        return abs(first - second) > self._precision.near_rounding * abs(first)

    def noise(self) -> float:
        """The change in f over a tiny move beyond what its slopes at the two ends allow, which they do at a kink."""
        here = self.multiple(1.0)

        def unexplained(share: float) -> float:
            there = self.multiple(1 + share)
            least, most = sorted([share * here.slope, share * there.slope / (1 + share)])
            return max(0.0, least - (there.f - here.f), there.f - here.f - most)

        return max(unexplained(math.sqrt(self._precision.eps) * (-0.5) ** count) for count in range(WITNESSES))

    def ignores_last_digits(self) -> bool | None:
        """Whether the objective rounds x to float32. None if this x cannot show it."""
        point = self._point
        # Beside much larger terms, any objective loses the last digits of a small x, and a linear one may hide them.
        if not (point.unit / MUCH**2 < self._vectors.x_norm() < 1e30 and self._vectors.round_to_single()):
            return None
        self._spend()
        return self._vectors.is_same_at_trial() and self.multiple(1 + 2**-18).grad_norm != point.grad_norm
