"""The best point so far, which a non-monotone search may leave behind."""

import math
from dataclasses import dataclass

from .point import Point
from .precision import Precision


@dataclass(slots=True, kw_only=True)
class Best:
    f: float  # its value
    grad_norm: float  # and its gradient norm
    is_behind: bool = False  # it is an earlier point, held in a vector of its own
    passes_above: int = 0  # points that passed the convergence test clearly above a best one that was not kept
    returned_to: float = math.inf  # its value when the solve last went back to it
    returns: int = 0  # the times that it has, with no clearly lower value found since

    def start_afresh(self, point: Point) -> None:
        self.f = point.f
        self.grad_norm = point.grad_norm
        self.is_behind = False
        self.passes_above = 0
        self.returned_to = math.inf

    def is_beaten(self, f: float, grad_norm: float, f_min: float, noise: float) -> bool:
        """The lowest f wins. Between values that differ only by rounding, the smaller gradient does."""
        return f < self.f - noise or (f <= f_min + noise and grad_norm <= self.grad_norm)


def is_clearly_above_best(precision: Precision, point: Point, f: float, noise: float) -> bool:
    """By more than rounding, and more than the search allows for it."""
    slack = max(4 * noise, 10 * precision.allowance * point.scale_of(point.f_min), 32 * precision.eps * abs(f))
    return f == math.inf or f > point.f_min + slack
