"""The range of f's curvature near x, as the latest steps have shown it."""

import math
from dataclasses import dataclass, field

from .._measure import Secant
from .state import Point

# A stretch of steps ends once the gradient has fallen by this factor. The last two stretches count.
_STRETCH = 30.0
# The gradient is at rest if it has not halved in this many iterations, nor in this share of the run.
_REST, _REST_SHARE = 10, 0.25
_FAST = 8  # iterations for the last two stretches


@dataclass(slots=True, kw_only=True)
class Gauge:
    """Each figure is an inverse curvature: a distance in x for each unit of gradient."""

    stretch_from: float  # the gradient norm at which this stretch began
    shortest_by_stretch: list[float] = field(default_factory=lambda: [math.inf, math.inf])
    longest_by_stretch: list[float] = field(default_factory=lambda: [0.0, 0.0])
    halved_to: float
    halved_nit: int
    stretch_nits: list[int]  # when the last two stretches began

    @classmethod
    def at(cls, point: Point) -> "Gauge":
        return cls(
            stretch_from=point.grad_norm, halved_to=point.grad_norm, halved_nit=point.nit, stretch_nits=[point.nit] * 2
        )

    @property
    def shortest(self) -> float:
        """inf if no step has shown it."""
        return min(self.shortest_by_stretch)

    @property
    def longest(self) -> float:
        return max(self.longest_by_stretch)

    def is_at_rest(self, nit: int) -> bool:
        return nit - self.halved_nit >= max(_REST, _REST_SHARE * nit)

    def is_falling_fast(self, nit: int) -> bool:
        return nit - self.stretch_nits[0] <= _FAST

    def note_step(self, secant: Secant, grad_norm_before: float, point: Point) -> None:
        self.note(secant)
        grad_norm = point.grad_norm
        if grad_norm < 0.5 * self.halved_to:
            self.halved_to, self.halved_nit = grad_norm, point.nit
        if _STRETCH * grad_norm < self.stretch_from:
            # One such fall may be the way down a wall, whose stiffness says nothing of the ground below.
            is_plunge = _STRETCH * grad_norm < grad_norm_before
            self.shortest_by_stretch = [math.inf if is_plunge else self.shortest_by_stretch[1], math.inf]
            self.longest_by_stretch, self.stretch_from = [self.longest_by_stretch[1], 0.0], grad_norm
            self.stretch_nits = [self.stretch_nits[1], point.nit]

    def note(self, secant: Secant) -> None:
        shortest, longest = secant.shortest, secant.longest
        if 0 < shortest < self.shortest_by_stretch[1]:
            self.shortest_by_stretch[1] = shortest
        if self.longest_by_stretch[1] < longest < math.inf:
            self.longest_by_stretch[1] = longest
