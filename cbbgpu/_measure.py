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
    grad_norm: float  # sup-norm of g+, without the variables that a bound holds
    direction_norm: float  # the same of C g+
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


class Secant(NamedTuple):
    """A step s, and the change y in the gradient over it. `ratio` turns s over y into the problem's own units."""

    ss: float
    sy: float
    yy: float
    ratio: float = 1.0

    @property
    def longest(self) -> float:
        """The inverse of the curvature along s. It tends to that of the flattest direction in play."""
        return self.ratio * self.ss / abs(self.sy) if self.sy else math.inf

    @property
    def shortest(self) -> float:
        """The same for the stiffest. Where f is not convex, s.y may be near 0 by chance, hence the second term."""
        if not self.yy > 0:
            return math.inf
        return self.ratio * max(self.sy / self.yy, math.sqrt(abs(self.ss)) / math.sqrt(self.yy) / 30)


class RayPoint(NamedTuple):
    """A multiple z of x."""

    f: float
    slope: float  # z.g
    grad_norm: float
