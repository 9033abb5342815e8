"""The few numbers that the solver learns from one evaluation."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias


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
        return math.isfinite(0 * self.f + self.sy + self.yy + self.grad_norm)  # any NaN or inf in g+ is in its norm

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


# Two inverse curvatures that one step shows: near that of the stiffest direction in play, and of the flattest.
Secant: TypeAlias = tuple[float, float]


def secant_of(ss: float, sy: float, yy: float, ratio: float = 1.0) -> Secant:
    """From the products of a step s and the change y in the gradient. `ratio` converts s over y to real units."""
    if not (sy and yy > 0):
        return math.inf, math.inf
    # Where f is not convex, s.y may be near 0 by chance.
    short, least = sy / yy, math.sqrt(abs(ss)) / math.sqrt(yy) / 30
    return ratio * (short if short > least else least), ratio * ss / abs(sy)


class RayPoint(NamedTuple):
    """A multiple z of x."""

    f: float
    slope: float  # z.g
    grad_norm: float


class Sizes(NamedTuple):
    """How large x is, where the projected gradient q is still at work."""

    mean: float  # of |x| over the variables whose q is not 0; see `from_totals`
    free: float  # the sup-norm of x, over the variables whose q is not 0
    whole: float  # the sup-norm of x
    imbalance: float  # q over the pull of a penalty, at its largest; 0 without a penalty

    @classmethod
    def from_totals(cls, totals: Sequence[float]) -> "Sizes":
        """Those of the pass `sizes`. A mean of fourth roots is ruled neither by a few large values nor by a few zeros.

        Weighted by q squared, it also finds a few small variables that are still at work among many large ones.
        """
        weight, weighted_root, count, root, free, whole, imbalance = totals
        mean_root = min(weighted_root / weight, root / count) if weight else 0.0
        return cls(mean_root**4, free, whole, imbalance)

    def typical(self, least: float) -> float:
        """A large variable that has settled, or that a bound holds, must not excuse the small ones that have not.

        It still counts for a little, since the others may be heading for 0.
        """
        return max(self.mean, least * self.free, least * least * self.whole)
