"""The range of f's curvature near x, as the latest steps have shown it, and how fast the gradient is falling."""

import math
from dataclasses import dataclass

from ..point import Point
from ..trial import Secant

# A stretch of steps ends once the gradient has fallen by this factor. The last two stretches count.
STRETCH = 30.0
# The gradient is at rest if it has not halved in this many iterations, nor in this share of the run.
REST, REST_SHARE = 10, 0.25
FAST = 8  # it is falling fast if the last two stretches took at most this many iterations


@dataclass(slots=True, kw_only=True)
class CurvatureRange:
    """Curvatures are held as their inverses, which are step lengths: a distance in x for each unit of gradient."""

    shortest: float = math.inf  # in the stiffest direction, over both stretches; inf until a step has shown it
    longest: float = 0.0  # in the flattest; 0 until then
    latest_shortest: float = math.inf  # the same over this stretch alone
    latest_longest: float = 0.0  # likewise
    stretch_from: float  # the gradient norm at which this stretch began
    stretch_nits: list[int]  # the iterations at which the last two began
    halved_to: float  # the gradient norm when it last halved
    halved_nit: int  # and the iteration

    @classmethod
    def at(cls, point: Point) -> "CurvatureRange":
        return cls(
            stretch_from=point.grad_norm, halved_to=point.grad_norm, halved_nit=point.nit, stretch_nits=[point.nit] * 2
        )

    def is_at_rest(self, nit: int) -> bool:
        return REST <= nit - self.halved_nit >= REST_SHARE * nit

    def is_falling_fast(self, nit: int) -> bool:
        return nit - self.stretch_nits[0] <= FAST

    def note_step(self, secant: Secant, grad_norm_before: float, point: Point) -> None:
        (shortest, longest), grad_norm = secant, point.grad_norm
        if 0 < shortest < self.latest_shortest:
            self.latest_shortest, self.shortest = shortest, min(shortest, self.shortest)
        if self.latest_longest < longest < math.inf:
            self.latest_longest, self.longest = longest, max(longest, self.longest)
        if grad_norm < 0.5 * self.halved_to:
            self.halved_to, self.halved_nit = grad_norm, point.nit
        if STRETCH * grad_norm < self.stretch_from:
            # One such fall may be the way down a wall, whose stiffness says nothing of the ground below.
            is_plunge = STRETCH * grad_norm < grad_norm_before
            self.shortest, self.longest = math.inf if is_plunge else self.latest_shortest, self.latest_longest
            self.latest_shortest, self.latest_longest = math.inf, 0.0
            self.stretch_from, self.stretch_nits = grad_norm, [self.stretch_nits[1], point.nit]
