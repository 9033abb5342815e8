"""The range of f's curvature near x, as the latest steps have shown it.

Curvatures are held as their inverses, which are step lengths: a distance in x for each unit of gradient.
A *stretch* of steps ends once the gradient has fallen much, and the last two stretches count.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..point import Point
from ..trial import Secant, Trial
from .criteria import MUCH, VALLEY

_FADING = 0.7  # of a step's gain at each later step. A valley keeps showing, and an old gain has been taken


class Seen(NamedTuple):
    """What the steps have shown of f."""

    shortest: float = math.inf  # near x, in the stiffest direction
    longest: float = 0.0  # and in the flattest
    stiffest: float = math.inf  # the shortest anywhere on the way
    gain: float = math.inf  # the most that one of the latest steps had to gain along its line

    @property
    def usual_step(self) -> float:
        return math.sqrt(self.shortest) * math.sqrt(self.longest) if self.longest else math.inf

    def fall_so_far(self, point: Point) -> float:
        """It counts for less as f has flattened, since the way down a wall says nothing of the ground below."""
        return (point.f_start - point.f) * (self.stiffest / self.shortest if self.stiffest < self.shortest else 1.0)

    @property
    def safe_step(self) -> float | None:
        """For a method that starts again."""
        return min((step for step in (self.shortest, self.longest) if 0 < step < math.inf), default=None)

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
    flattest: float = 0.0  # that of a smooth valley which the steps neglect, once a probe has found one
    norm: float = math.inf  # of the gradient, at the last step
    stretch_from: float = math.inf  # that norm when this stretch began

    @property
    def seen(self) -> Seen:
        gain = math.inf if self.flattest else self.latest_gain
        return Seen(self.shortest, max(self.longest, self.flattest), self.stiffest, gain)

    def note_gain(self, step: float, flattest: float) -> None:
        """The window of a smooth probe stiffens it, so its valley may be far flatter still."""
        self.stiffest = min(step, self.stiffest)
        self.flattest = max(VALLEY * flattest, self.flattest)

    def note_step(self, secant: Secant, gain: float, norm: float) -> None:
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
        if MUCH * norm < self.stretch_from:
            # One such fall may be the way down a wall, whose stiffness says nothing of the ground below.
            is_plunge = MUCH * norm < self.norm < math.inf
            self.shortest = math.inf if is_plunge else self.latest_shortest
            self.longest = self.latest_longest
            self.latest_shortest = math.inf
            self.latest_longest = self.latest_gain = 0.0
            self.stretch_from = norm
        self.norm = norm
