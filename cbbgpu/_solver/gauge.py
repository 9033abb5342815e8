"""The range of f's curvature near x, as the latest steps have shown it."""

import math
from dataclasses import dataclass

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
    shortest: float = math.inf  # of both stretches; inf or 0 until a step has shown it
    longest: float = 0.0
    latest_shortest: float = math.inf  # of this stretch
    latest_longest: float = 0.0
    halved_to: float
    halved_nit: int
    stretch_nits: list[int]  # when the last two stretches began

    @classmethod
    def at(cls, point: Point) -> "Gauge":
        return cls(
            stretch_from=point.grad_norm, halved_to=point.grad_norm, halved_nit=point.nit, stretch_nits=[point.nit] * 2
        )

    def is_at_rest(self, nit: int) -> bool:
        return _REST <= nit - self.halved_nit >= _REST_SHARE * nit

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
            self.shortest, self.longest = math.inf if is_plunge else self.latest_shortest, self.latest_longest
            self.latest_shortest, self.latest_longest = math.inf, 0.0
            self.stretch_from, self.stretch_nits = grad_norm, [self.stretch_nits[1], point.nit]

    def note(self, secant: Secant) -> None:
        shortest, longest = secant
        if 0 < shortest < self.latest_shortest:
            self.latest_shortest, self.shortest = shortest, min(shortest, self.shortest)
        if self.latest_longest < longest < math.inf:
            self.latest_longest, self.longest = longest, max(longest, self.longest)
