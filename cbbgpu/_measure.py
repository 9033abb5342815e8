"""The few numbers that the solver learns from one evaluation."""

import math
from typing import Any, NamedTuple, Protocol


class Trial(Protocol):
    """What the loop and the searches read of a trial point x + s, whatever the method."""

    @property
    def f(self) -> float: ...

    @property
    def grad_norm(self) -> float: ...

    @property
    def slope(self) -> float:
        """g.s"""

    @property
    def end_slope(self) -> float:
        """g+.s"""

    @property
    def finite(self) -> bool: ...


class Measure(NamedTuple):
    """A trial along the gradient. With y = g+ - g, and C the preconditioner or the identity."""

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
        return self.slope + self.sy


class LineTrial(NamedTuple):
    """A trial of a Wolfe search, with the totals of the pass that measured it."""

    f: float
    slope: float  # g.s
    end_slope: float  # g+.s; NaN if g+ is not finite
    path_slope: float  # the same over the variables that have not reached a bound
    grad_norm: float
    totals: Any

    @property
    def finite(self) -> bool:
        return math.isfinite(self.f) and math.isfinite(self.end_slope)
