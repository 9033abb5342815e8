"""Evaluations that are no part of a search: they only ask something about the point x."""

import math
from collections.abc import Callable
from typing import Protocol

from ..._totals import GradientTrial, RayPoint, SizeTotals
from ..point import Point
from ..precision import Precision
from ..trial import Secant, secant_of
from .curvature import CurvatureRange

_TRIES = 3  # of the descent probe
MARGIN = 100.0  # it goes at most this many times as far as the minimum is thought to be
ULPS = 1e3  # of x, that a probe spans at least
OUTWARD = 32.0  # the first factor by which x is sent towards infinity
LINEAR = 0.3  # the gradient is linear in x, down to 0, if it keeps this share of its ratio to x
_SMALL = 1e-3  # units: the last digits of a smaller x may be lost in any objective


class ProbeVectors(Protocol):
    def x_norm(self) -> float:
        """The sup-norm of x."""

    def sizes(self, grad_norm: float) -> SizeTotals:
        """Measures x against its gradient, which has this norm."""

    def try_descent(self, step: float) -> GradientTrial | None:
        """Evaluates the objective at P(x - step g). None if it is not finite there."""

    def try_multiple(self, factor: float) -> RayPoint:
        """Evaluates the objective at P(factor x), which becomes the trial point."""

    def round_to_single(self) -> bool:
        """Makes x, rounded to float32, the trial point, and says whether that is another point."""

    def is_same_at_trial(self) -> bool:
        """Evaluates the objective there, and says whether the gradient is the same to the bit."""


class Probes:
    def __init__(self, precision: Precision, point: Point, vectors: ProbeVectors, spend: Callable[[], None]) -> None:
        """`spend` counts an evaluation, or stops the solve if the budget has none left."""
        self._precision, self._point, self._vectors, self._spend = precision, point, vectors, spend

    def sizes(self) -> SizeTotals:
        return self._vectors.sizes(self._point.grad_norm)

    def descent(self, size: float, curvature: CurvatureRange) -> tuple[Secant, bool]:
        """A short step along -g, and whether the slope turns within its first tenth. At a kink it turns half-way.

        The probe is shortened if it leaves the domain of f, or meets a wall far stiffer than any curvature known.
        """
        precision, full = self._precision, size / self._point.grad_norm
        least, step = ULPS * precision.eps * full, min(precision.probe * full, MARGIN * curvature.longest or math.inf)
        for _ in range(_TRIES):
            step = min(max(step, least), precision.largest)
            self._spend()
            trial, tried = self._vectors.try_descent(step), step
            secant = (math.inf, math.inf) if trial is None else secant_of(trial.ss, trial.sy, trial.yy)
            step = step / MARGIN if trial is None else MARGIN * secant[1]
            if trial is not None and (max(step, least) > 0.1 * tried or step > curvature.shortest):
                break
        return secant, trial is not None and trial.sy > 0 and secant[1] <= 0.1 * tried

    def distance_downhill(self, length: float) -> float:
        """To the minimum along -g, as a step of this length shows it: inf if f is linear, and 0 if it is not convex."""
        self._spend()
        trial = self._vectors.try_descent(min(length / self._point.grad_norm, self._precision.largest))
        if trial is None:
            return 0.0
        return math.inf if trial.yy == 0 else trial.ss / trial.sy * self._point.grad_norm if trial.sy > 0 else 0.0

    def is_random(self) -> bool:
        """Whether two evaluations at x differ by more than sums taken in another order would."""
        first, second = self._multiple(1.0).f, self._multiple(1.0).f
        return abs(first - second) > self._precision.near_rounding * abs(first)

    def origin(self) -> RayPoint | None:
        """0, as the trial point, if it is the minimiser for which x is heading.

        From far away, a maximum or a saddle at 0 can look like a minimum. So near 0, f must still rise towards x, and
        must be either the quadratic that it is at x, or have no quadratic part at all.
        """
        shrink = self._precision.eps**2
        near = self._multiple(shrink)
        share = near.grad_norm / self._point.grad_norm / shrink
        if not (near.slope >= 0 and (share <= shrink**0.5 or LINEAR <= share <= shrink**-0.5)):
            return None
        origin = self._multiple(0.0)
        return origin if origin.grad_norm == 0 and self._is_no_higher(origin) else None

    def levels_off(self) -> bool:
        """Whether f, as x grows in proportion, falls to a limit that it never reaches."""
        grad_norm, factor = self._point.grad_norm, OUTWARD
        while True:
            far = self._multiple(factor)
            if not (self._is_no_higher(far) and far.slope <= 0 and far.grad_norm <= grad_norm * factor**-1.5):
                return False
            if far.grad_norm <= self._precision.eps * grad_norm:
                return True
            factor *= factor

    def ignores_last_digits(self) -> bool | None:
        """Whether the objective rounds x to float32. None if this x cannot show it."""
        point = self._point
        # Beside much larger terms, any objective loses the last digits of a small x, and a linear one may hide them.
        if not (_SMALL * point.unit < self._vectors.x_norm() < 1e30 and self._vectors.round_to_single()):
            return None
        self._spend()
        return self._vectors.is_same_at_trial() and self._multiple(1 + 2**-18).grad_norm != point.grad_norm

    def _multiple(self, factor: float) -> RayPoint:
        self._spend()
        return self._vectors.try_multiple(factor)

    def _is_no_higher(self, other: RayPoint) -> bool:
        return -math.inf < other.f <= self._point.f + 8 * self._precision.eps * abs(self._point.f)
