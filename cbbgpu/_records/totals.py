"""What the passes over the vectors send to the solver: one record of a few numbers for each.

A step s runs from x, where the gradient is g, to the trial point z, where it is g+; and y = g+ - g. q is the projected
gradient at z, or with an L1 penalty the shortest subgradient. C is the preconditioner, and |v| is the sup-norm.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import accumulate, pairwise
from typing import Annotated, Any, Generic, NamedTuple, TypeAlias, TypeVar, get_type_hints

import numpy as np

from .._types import Array

# How the totals of two blocks, or of two ranks, are joined. A record lists its fields in this order.
Sum: TypeAlias = Annotated[float, "sum"]
RowSums: TypeAlias = Annotated[Array, "row sums"]  # a NumPy array, with a sum for each stored pair
PartSums: TypeAlias = Annotated[Array, "part sums"]  # one with a sum for each part of x, if x is cut into parts
Norm: TypeAlias = Annotated[float, "norm"]  # the larger counts, and NaN is kept


class Products(NamedTuple):
    """Of two vectors u and v."""

    uu: Sum
    uv: Sum
    vv: Sum
    u_norm: Norm


class SizeTotals(NamedTuple):
    """How large x is beside the direction d = C q, with q scaled to near 1."""

    rate: Sum  # q.d
    weighted_root: Sum  # the same with each term times the fourth root of |x / d|
    cleared_norm: Norm  # |q| over the variables that are not left
    imbalance: Norm  # q over the pull of a penalty, at its largest; 0 without a penalty


class AlongTotals(NamedTuple):
    """The same where d comes from an operator, and so may have any sign."""

    rate: Sum  # q.d
    unsigned_rate: Sum  # the sum of |q d|
    weighted_root: Sum  # the same with each term times the fourth root of |x / d|
    cleared_norm: Norm


class LeftTotals(NamedTuple):
    """Of the variables that a probe moves."""

    q_norm: Norm  # at x
    s_norm: Norm  # 0 if there are none


class FreeTotals(NamedTuple):
    """After a step along p = g with no bounds, where the products of s follow from those of p."""

    f: Sum
    gp: Sum  # g+.p+
    py: Sum  # p.y
    yy: Sum  # y.y
    grad_norm: Norm  # |g+|
    direction_norm: Norm  # |p+|


class ScaledTotals(NamedTuple):
    """After a step along p = C q, where C has an operator. u is -s over the step's length: p, but for the bounds."""

    f: Sum
    gu: Sum  # g.u
    uy: Sum  # u.y
    yy: Sum  # y.(p+ - p), without the variables that stayed on a bound
    gp: Sum  # g+.p+
    grad_norm: Norm  # |q|
    direction_norm: Norm  # |p+|
    blocked: Norm  # positive if a variable newly ran into a bound


class GradientTrial(NamedTuple):
    """After any step along the gradient. It is all that a BB method knows of a trial."""

    f: Sum
    slope: Sum  # g.s, plus the change in any penalty
    ss: Sum  # s.(C^-1 s)
    sy: Sum  # s.y
    yy: Sum  # y.C y, without the variables that stayed on a bound
    grad_norm: Norm  # |q|
    direction_norm: Norm  # |C q|
    blocked: Norm  # positive if a variable newly ran into a bound

    @property
    def finite(self) -> bool:
        return math.isfinite(0 * self.f + self.sy + self.yy + self.grad_norm)  # any NaN or inf in g+ is in its norm

    @property
    def end_slope(self) -> float:
        """g+.s"""
        return self.slope + self.sy


class L1Totals(NamedTuple):
    """A `GradientTrial` whose f does not yet include the penalty."""

    f: Sum
    penalty: Sum  # at z
    slope: Sum
    ss: Sum
    sy: Sum
    yy: Sum
    grad_norm: Norm
    direction_norm: Norm
    blocked: Norm


class ProxTotals(NamedTuple):
    """After a step through the caller's proximal operator."""

    f: Sum
    slope: Sum  # g.s
    ss: Sum
    sy: Sum
    yy: Sum
    subgradient_norm: Norm  # |y - s / alpha|, which is a subgradient of f + h at z
    g_norm: Norm  # |g+|
    z_norm: Norm


class ConjugateTotals(NamedTuple):
    """After a step along the conjugate direction d."""

    f: Sum
    dg: Sum  # d.g+
    dy: Sum  # d.y
    gg: Sum  # g+.C g+
    gy: Sum  # g+.C y
    yy: Sum  # y.C y
    grad_norm: Norm  # |g+|
    direction_norm: Norm  # |C g+|


class PairTotals(NamedTuple):
    """After a step of L-BFGS, whose diagonal is D. y is 0 where a variable stayed on a bound.

    From `path` to `part_yy`, s is multiplied by `Scales.x_scale`, and y and q by `Scales.g_scale`.
    """

    f: Sum
    slope: Sum  # g.s, plus the change in any penalty
    sy: Sum  # s.y
    penalty: Sum  # at z
    path: Sum  # s.q over the variables that are on no bound
    sq: Sum  # s.q
    s_last_y: Sum  # s.y_last
    ss: Sum  # s.(s / D)
    ss_last: Sum  # s_last.(s / D)
    yy: Sum  # y.D y
    yy_last: Sum  # y_last.D y
    Sq: RowSums  # each stored s with q
    Sy: RowSums  # and with y
    part_qq: PartSums  # q.D q, over the variables that y has
    part_yy: PartSums  # y.D y
    grad_norm: Norm  # |q|


class ResidualTotals(NamedTuple):
    """After forming L-BFGS's r = D (q - Y a), and perhaps storing a pair first. Without one, its three sums are 0."""

    yr: Sum  # the newest stored y with r
    ss: Sum  # s.(s / D), of the new pair and the new D
    yy: Sum  # y.D y, likewise
    spread: Sum  # the sum of |s y|
    Yr: RowSums  # each stored y with r; the newest one's entry is not to be used
    r_norm: Norm


class PreconditionedTotals(NamedTuple):
    """After a C with an operator has turned w = q - Y a into r."""

    wr: Sum  # w.r, which is negative only if C is not positive definite
    ss: Sum  # s_last.(s_last / D)
    yy: Sum  # y_last.C y_last
    spread: Sum  # the sum of |s_last y_last|
    Yr: RowSums
    r_norm: Norm


class ProbeTrial(NamedTuple):
    """After a probe of some of the variables."""

    f: Sum  # with any penalty
    slope: Sum  # g.s, plus the change in that penalty
    sy: Sum


class RayPoint(NamedTuple):
    """At a multiple z of x."""

    f: Sum
    slope: Sum  # z.g+, plus any penalty
    grad_norm: Norm


class Sums(NamedTuple):
    """Any few values, to be added up over the ranks."""

    values: PartSums


class Count(NamedTuple):
    """The ranks on which something is so."""

    ranks: Sum


Totals = TypeVar("Totals", bound=NamedTuple)


@cache
def fields_of(record: type, kind: Any) -> list[str]:
    """Those that are a `Sum`, `RowSums`, `PartSums` or a `Norm`."""
    return [name for name, hint in get_type_hints(record, include_extras=True).items() if hint == kind]


class Packing(Generic[Totals]):
    """A record as one row of floats, as kernels write it and ranks exchange it: all the sums, then the norms."""

    def __init__(self, record: type[Totals], pairs: int = 0, parts: int = 0) -> None:
        self._record = record
        self._first_row = len(fields_of(record, Sum))
        lengths = [pairs] * len(fields_of(record, RowSums)) + [parts] * len(fields_of(record, PartSums))
        starts = list(accumulate(lengths, initial=self._first_row))
        self._rows = [slice(start, stop) for start, stop in pairwise(starts)]
        self.sums = starts[-1]
        self.size = self.sums + len(fields_of(record, Norm))

    def unpack(self, row: Array, f: float | None = None) -> Totals:
        """From a NumPy array, which the record does not refer to. An `f` takes the place of its first entry."""
        values = row.tolist()
        if f is not None:
            values[0] = f
        if self._rows:
            values[self._first_row : self.sums] = map(row.copy().__getitem__, self._rows)
        return tuple.__new__(self._record, values)

    def pack(self, totals: Sequence[Any]) -> Array:
        return np.hstack(totals, dtype=np.float64)
