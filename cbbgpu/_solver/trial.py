"""What the loop and the searches know of a trial point x + s, where the gradient is g+."""

import math
from typing import NamedTuple, Protocol, TypeAlias


class Trial(Protocol):
    """A `GradientTrial` or a `LineTrial`."""

    @property
    def f(self) -> float: ...

    @property
    def grad_norm(self) -> float: ...

    @property
    def slope(self) -> float: ...

    @property
    def end_slope(self) -> float: ...

    @property
    def finite(self) -> bool: ...


class LineTrial(NamedTuple):
    """A trial of a Wolfe search."""

    f: float
    grad_norm: float  # the sup-norm of the projected gradient
    slope: float  # g.s
    end_slope: float  # g+.s; NaN if g+ is not finite
    path_slope: float  # the same over the variables that have not reached a bound
    finite: bool  # so are f and g+


# Two inverse curvatures that one step shows, BB2 and BB1: near those of the stiffest and the flattest direction.
Secant: TypeAlias = tuple[float, float]


def secant_of(ss: float, sy: float, yy: float, ratio: float = 1.0) -> Secant:
    """From the products of a step s and the change y in the gradient. `ratio` converts s over y to real units."""
    if not (sy and yy > 0):
        return math.inf, math.inf
    # Where f is not convex, s.y may be near 0 by chance.
    short = sy / yy
    least = math.sqrt(abs(ss)) / math.sqrt(yy) / 30
    return ratio * (short if short > least else least), ratio * ss / abs(sy)
