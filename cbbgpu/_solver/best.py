"""The best point so far, which a non-monotone search may leave behind."""

from dataclasses import dataclass

from .precision import Precision
from .state import Point


@dataclass(slots=True, kw_only=True)
class Best:
    best_f: float
    best_grad_norm: float
    best_is_behind: bool = False  # it is an earlier point, held in a vector of its own
    passes_above_best: int = 0  # points that passed the stopping test clearly above a best one that was not kept

    def is_beaten(self, f: float, grad_norm: float, f_min: float, noise: float) -> bool:
        """The lowest f wins. Between values that differ only by rounding, the smaller gradient does."""
        return f < self.best_f - noise or (f <= f_min + noise and grad_norm <= self.best_grad_norm)


def is_clearly_above_best(precision: Precision, point: Point, f: float, noise: float) -> bool:
    """By more than rounding, and more than the search allows for it."""
    slack = max(4 * noise, 10 * precision.allowance * point.scale_of(point.f_min), 32 * precision.eps * abs(f))
    return f > point.f_min + slack
