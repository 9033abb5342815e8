"""The range of f's curvature near x, as the latest steps have shown it, and how fast the gradient is falling.

Curvatures are held as their inverses, which are step lengths: a distance in x for each unit of gradient.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..trial import Secant, Trial

# A stretch of steps ends once the gradient has fallen by this factor. The last two stretches count.
STRETCH = 30.0
# The gradient is at rest if it has not halved in this many iterations, nor in this share of the run.
REST = 10
REST_SHARE = 0.25
_FADING = 0.7  # of a step's gain at each later step. A valley keeps showing, and an old gain has been taken
FAST = 8  # it is falling fast if the last two stretches took at most this many iterations


class Seen(NamedTuple):
    """What the steps have shown of f."""

    shortest: float = math.inf  # near x, in the stiffest direction
    longest: float = 0.0  # and in the flattest
    stiffest: float = math.inf  # the shortest anywhere on the way
    gain: float = math.inf  # the most that one of the latest steps had to gain along its line

    @property
    def usual_step(self) -> float:
        return math.sqrt(self.shortest) * math.sqrt(self.longest) if self.longest else math.inf

    @property
    def flattening(self) -> float:
        """How many times stiffer f has been."""
        return self.shortest / self.stiffest if self.stiffest < self.shortest else 1.0

    def with_probe(self, step: float) -> "Seen":
        """A probe is the better witness where it finds f flatter, since a step may have met a wall."""
        shortest = max(self.shortest, step) if self.shortest < math.inf else step
        return self._replace(shortest=shortest, longest=max(self.longest, step))


def gain_along(trial: Trial) -> float:
    """The fall to the minimum on the trial's line, by the slopes at its ends."""
    bend = trial.end_slope - trial.slope
    return trial.slope / bend * trial.slope / 2 if bend > 0 else -trial.slope


@dataclass(slots=True, kw_only=True)
class CurvatureRange:
    shortest: float = math.inf  # in the stiffest direction, over both stretches; inf until a step has shown it
    longest: float = 0.0  # in the flattest; 0 until then
    latest_shortest: float = math.inf  # the same over this stretch alone
    latest_longest: float = 0.0  # likewise
    latest_gain: float = 0.0  # the `Seen.gain` of this stretch
    stiffest: float = math.inf  # the shortest since x0
    norm: float = math.inf  # of the gradient, at the last step
    stretch_from: float = math.inf  # that norm when this stretch began
    stretch_nits: list[int] = field(default_factory=lambda: [0, 0])  # the iterations at which the last two began
    halved_to: float = math.inf  # the norm when it last halved
    halved_nit: int = 0  # and the iteration

    @property
    def seen(self) -> Seen:
        return Seen(self.shortest, self.longest, self.stiffest, self.latest_gain)

    def is_at_rest(self, nit: int) -> bool:
        return REST <= nit - self.halved_nit >= REST_SHARE * nit

    def is_falling_fast(self, nit: int) -> bool:
        return nit - self.stretch_nits[0] <= FAST

    def note_step(self, secant: Secant, gain: float, norm: float, nit: int) -> None:
        shortest, longest = secant
        if 0 < shortest < self.latest_shortest:
            self.latest_shortest = shortest
            self.shortest = min(shortest, self.shortest)
            self.stiffest = min(shortest, self.stiffest)
        if self.latest_longest < longest < math.inf:
            self.latest_longest = longest
            self.longest = max(longest, self.longest)
        faded = _FADING * self.latest_gain
        self.latest_gain = gain if gain > faded else faded
        if norm < 0.5 * self.halved_to:
            self.halved_to = norm
            self.halved_nit = nit
        if STRETCH * norm < self.stretch_from:
            # One such fall may be the way down a wall, whose stiffness says nothing of the ground below.
            is_plunge = STRETCH * norm < self.norm < math.inf
            self.shortest = math.inf if is_plunge else self.latest_shortest
            self.longest = self.latest_longest
            self.latest_shortest = math.inf
            self.latest_longest = self.latest_gain = 0.0
            self.stretch_from = norm
            self.stretch_nits = [self.stretch_nits[1], nit]
        self.norm = norm
