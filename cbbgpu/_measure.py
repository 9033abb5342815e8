"""The few numbers that the solver learns from one evaluation."""

import math
from typing import NamedTuple


class Measure(NamedTuple):
    """A trial point x + s, seen from x. With y = g+ - g, and C the preconditioner or the identity."""

    f: float
    slope: float  # g.s
    ss: float  # s.(C^-1 s)
    sy: float  # s.y
    yy: float  # y.(C y), without the components that stayed on a bound
    grad_norm: float  # sup-norm of the projected g+
    direction_norm: float  # sup-norm of the projected C g+
    blocked: float  # positive if a component newly ran into a bound

    @property
    def finite(self) -> bool:
        # A NaN or inf anywhere in g+ reaches s.y, even where s is 0.
        return math.isfinite(self.f) and math.isfinite(self.sy + self.yy + self.grad_norm)

    @property
    def end_slope(self) -> float:
        """g+.s"""
        return self.slope + self.sy
