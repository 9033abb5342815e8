"""Whether a solve with no tolerance is still getting anywhere, by its steps or by the gains of its confirmations.

Where f nears a limit along a curved valley, it may make progress for ever, and ever less of it. A slow solve does that
too, but not for many times as many iterations as there are variables.
"""

import math
from dataclasses import dataclass

from ..point import Point
from .confirmation import Gain
from .curvature import CurvatureRange

# A stride is a fall in f by this share, or in the gradient by this factor. A solve creeps while it makes none.
CREEP_SHARE = 1e-4
CREEP_FACTOR = 100.0
CREEP_WINDOW = 100  # iterations that it may creep for each variable, or in all once it is known to neglect some
_SLOW_WINDOWS = 5
HOPELESS = 1e10  # a range of curvatures that takes the whole default budget to cross, without rescaling
GRACE = 20  # iterations after a gain, since a method that starts again needs some to show anything
# A gain is a setback unless it is at most this share of every earlier one. A solve goes on after so many of them, of
# which one that teaches the method a unit counts as a fraction.
SHRINKING = 0.5
SETBACKS = 6
LESSON = 0.2


@dataclass(slots=True, kw_only=True)
class Headway:
    nit: int = 0  # the last iteration that made a stride
    f: float  # at the last stride in f
    grad_norm: float  # and at the last in the gradient
    not_before: int = 0  # the iteration until which the solve goes on in any case
    least_gain: float = math.inf  # so far
    setbacks: float = 0.0
    neglects: bool = False  # a gain has shown that the steps neglect some variables

    def note_step(self, point: Point) -> None:
        if point.f < self.f - CREEP_SHARE * point.scale_of(point.f):
            self.f = point.f
            self.nit = point.nit
        if CREEP_FACTOR * point.grad_norm < self.grad_norm:
            self.grad_norm = point.grad_norm
            self.nit = point.nit

    def note_gain(self, gain: Gain, point: Point, rescales: bool) -> bool:
        """At the point that it led to. False if such gains have been leading nowhere."""
        self.note_step(point)
        self.not_before = point.nit + GRACE
        self.neglects |= gain.is_neglected
        if not gain.fall < SHRINKING * self.least_gain:
            self.setbacks += LESSON if rescales and gain.is_neglected else 1.0
        self.least_gain = min(gain.fall, self.least_gain)
        return gain.is_origin or self.setbacks <= SETBACKS

    def is_creeping(self, point: Point, variables: int, rescales: bool, curvature: CurvatureRange) -> bool:
        idle = point.nit - self.nit
        if idle <= CREEP_WINDOW or point.nit < self.not_before:
            return False
        if rescales:
            return idle > CREEP_WINDOW * variables
        # Any other method may be far slower, so it gets as long again as its strides took, and some windows at least.
        is_hopeless = curvature.longest > HOPELESS * curvature.shortest
        is_overdue = idle > max(self.nit, _SLOW_WINDOWS * CREEP_WINDOW)
        return self.neglects or (is_overdue and (is_hopeless or idle > CREEP_WINDOW * variables))
