"""The definition of every pass. A kernel set has one implementation of each, found by its name.

Vectors are flat, contiguous, real and of one dtype. Element-wise work is done in that dtype, with no fused
multiply-add, so every set takes the same step to the bit; only JAX's compiler may fuse. Sums accumulate in float64
where the device has it, on CUDA from runs of up to 16 float32 terms. Sup-norms, written |v|, keep NaN.

The stored pairs are the exception. They are float32, and so is all work with them, on vectors brought near 1 by a
power of two. Short runs of their terms are summed in float32 too, so there the sets agree to float32's rounding.
"""

import copy
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._types import Array

# The arguments that are float32 whatever x is. S and Y have one row for each pair, which may be longer than x.
NARROW = frozenset({"S", "Y", "diagonal", "last_s", "last_y", "new_s", "new_y"})
# The direction of a held variable: so far outward that any step clips it back to its bound.
OUTWARD = 1e35
# The learnt diagonal stays within this factor of 1, and grows by at most the inverse of the second at a time.
DIAGONAL_RANGE, LEAST_DIVISOR = 2.0**60, 1e-7


class Pass:
    """The names of what a pass takes and gives. On a kernel set, the attribute is that set's implementation.

    A call takes what the pass `reads`, then the vectors that it `writes` and does not also read. Where arrays are
    immutable those are made anew, so the call returns them: one vector, or a list. Its totals are a list of the `sums`,
    each of the `row_sums` for every row of S or Y, and the `norms`. A pass with both returns (vectors, totals).
    An `f`, first among the reads, is a float or a scalar still on the device; it comes home at the head of the totals.
    """

    def __init__(
        self,
        reads: str,
        *,
        writes: str = "",
        sums: str = "",
        row_sums: str = "",
        norms: str = "",
        name: str = "",
        heavy: bool = False,
    ) -> None:
        self.name, self.writes, self.wants_totals = name, writes.split(), bool(sums or norms)
        self.sums, self.row_sums, self.norms = sums.split(), row_sums.split(), norms.split()
        self.carries_f = reads.split()[0] == "f"
        self.reads = reads.split()[self.carries_f :]
        self.arguments = self.reads + [name for name in self.writes if name not in self.reads]  # all but f
        self._written = [self.arguments.index(name) for name in self.writes]
        self._rows = next((i for i, name in enumerate(self.reads) if name in ("S", "Y")), None)
        self.is_heavy = heavy or self._rows is not None  # it holds many values at a time

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, self._attribute = self.name or name, name

    def __get__(self, kernels: Any, owner: type) -> Any:
        if kernels is None:
            return self
        bound = vars(kernels)[self._attribute] = kernels.bind(self)
        return bound

    def without_totals(self, name: str) -> "Pass":
        """The pass called `name`, for a caller who needs only its vectors, and so need not wait."""
        quiet = copy.copy(self)
        quiet.name, quiet.wants_totals = name, False
        return quiet

    def capacity(self, arguments: Sequence[Any]) -> int:
        """The rows of S or Y."""
        return 0 if self._rows is None else arguments[self._rows].shape[0]

    def count_sums(self, capacity: int) -> int:
        return len(self.sums) + capacity * len(self.row_sums)

    def count_totals(self, capacity: int) -> int:
        return self.count_sums(capacity) + len(self.norms)

    def named(self, totals: Sequence[float]) -> SimpleNamespace:
        """The totals by their names, each row sum as an array."""
        first, last = self.carries_f + len(self.sums), len(totals) - len(self.norms)
        names = ["f"] * self.carries_f + self.sums + self.norms + self.row_sums
        rows = np.array(totals[first:last]).reshape(len(self.row_sums), -1) if self.row_sums else ()
        return SimpleNamespace(**dict(zip(names, (*totals[:first], *totals[last:], *rows), strict=True)))

    def split(self, args: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        """A call's f, or None, and its other arguments."""
        return (args[0], args[1:]) if self.carries_f else (None, args)

    def written(self, arguments: Sequence[Any]) -> list[Array]:
        return [arguments[i] for i in self._written]

    def outcome(self, f: float | None, written: Sequence[Array], totals: list[float]) -> Any:
        """What a call returns."""
        if not written:
            return totals if f is None else [f, *totals]
        vectors = written[0] if len(written) == 1 else written
        return (vectors, totals) if self.wants_totals else vectors


class Kernels:
    """y is g_new - g. A bound is a float or a vector, P clips to the bounds, and C is the diagonal `weights`.

    A variable is held if it is on a bound and the gradient pushes outward. q is g_new, but 0 where a variable is held.

    `l1`, a float or a vector, weighs the penalty sum(l1 |x|). Where it is not None there are bounds, if only infinite
    ones, and q is the shortest subgradient. A variable at 0 then counts as on a bound, and is held if |g_new| <= l1.
    """

    name: str

    def bind(self, definition: Pass) -> Callable[..., Any]:
        raise NotImplementedError

    def close(self) -> None:
        """Ends any threads, so that none is left idle after a solve."""

    # x - step g. Here and in `step_box`, `out` may be x itself.
    step = Pass("x g step", writes="out")

    # x + t (P(x - a C g) - x), where `step` is t a.
    step_box = Pass("x g step t lower upper weights", writes="out")

    # g_new.g_new, g.y, y.y and |g_new|.
    measure = Pass("f g g_new", sums="gg gy yy", norms="grad_norm")

    # The fields of `Measure`. The trial point is worked out again, which is cheaper than reading it.
    measure_box = Pass(
        "f x g g_new step t lower upper weights",
        sums="slope ss sy yy",
        norms="grad_norm direction_norm blocked",
        heavy=True,
    )

    # P(the soft threshold of x - step C g, by step C l1).
    step_l1 = Pass("x g step lower upper weights l1", writes="out")

    # The penalty at z, then the fields of `Measure` after f. `slope` includes the change in the penalty.
    measure_l1 = Pass(
        "f x z g g_new lower upper weights l1",
        sums="penalty slope ss sy yy",
        norms="grad_norm direction_norm blocked",
        heavy=True,
    )

    # After any proximal step to z: g.s, s.s, s.y, y.y, and the norms of y - rate s, of g_new and of z. With `rate` the
    # inverse of the step, the first of those is a subgradient at z.
    measure_prox = Pass("f x z g g_new rate", sums="slope ss sy yy", norms="grad_norm g_norm z_norm", heavy=True)

    # g_new.p_new, p.y, y.(p_new - p), |g_new| and |p_new|, where p is the preconditioned gradient.
    measure_scaled = Pass("f g g_new p p_new", sums="gp py yy", norms="grad_norm direction_norm")

    # u.u, u.v, v.v and |u|.
    products = Pass("u v", sums="uu uv vv", norms="u_norm")

    # How large x is, where q is formed from g and a variable is free if its q is not 0. The sums are of the weights
    # (scale q)^2, of those times the fourth root of |x|, and of 1 and that root over the free variables. The norms are
    # |x| over the free variables, |x|, and |q / l1| where l1 is positive.
    sizes = Pass(
        "x g lower upper l1 scale",
        sums="weight weighted_root count root",
        norms="free_norm x_norm imbalance",
        heavy=True,
    )

    # Conjugate gradients: d becomes C g + beta d, whatever d held if beta is 0, and `out` is x - step d.
    turn = Pass("x g d beta step weights", writes="d out", heavy=True)

    # d.g_new, d.y, g_new.C g_new, g_new.C y, y.C y, |g_new| and |C g_new|. A callable C comes as p = C g and p_new.
    measure_line = Pass(
        "f g g_new d p p_new weights", sums="dg dy gg gy yy", norms="grad_norm direction_norm", heavy=True
    )

    # L-BFGS, first pass. The step s runs from x to z, and y is 0 where a variable stayed on a bound. Both bounds may be
    # None, and so may the diagonal D. `slope` and `sy` are g.s and s.y as they are, and `grad_norm` is |q|. In the
    # other sums s is multiplied by `x_scale`, and y and q by `g_scale`: `path` is s.q off the bounds, `ss` and
    # `ss_last` are weighted by 1 / D, and `yy` and `yy_last` by D. Only the first `count` rows of S matter, and
    # `last_s` is one of them. `penalty` is that at z, and `slope` includes its change.
    measure_pairs = Pass(
        "f x z g g_new lower upper l1 diagonal S count last_s last_y x_scale g_scale",
        sums="slope sy penalty path sq s_last_y ss ss_last yy yy_last plain_ss plain_yy",
        row_sums="Sq Sy",
        norms="grad_norm",
    )

    # L-BFGS, second pass, at z with its gradient g_new: r = D (q_scale q - Y a), in which `last_y` and `last_a` stand
    # for row `skip`, whose entry in `a` is 0. The totals are last_y.r, the other rows' Y.r, and |r|. Then a held
    # variable's r is set to OUTWARD.
    residual = Pass(
        "z g_new lower upper l1 diagonal q_scale Y count skip a last_a last_y",
        writes="r",
        sums="yr",
        row_sums="Yr",
        norms="r_norm",
    )
    only_residual = residual.without_totals("residual")

    # The same, after storing the pair s - s_mix last_s and y - y_mix last_y, scaled as in the first pass, whose y then
    # stands in for `last_y`. D is first divided by 1 - shrink s^2 / D + stretch D y^2. r takes the place of x.
    # Of the new pair and the new D, `ss` is s.(s / D), `yy` is y.D y, and `spread` is the sum of |s y|.
    store_pair = Pass(
        "z g_new lower upper l1 diagonal q_scale Y count skip a last_a last_y "
        "last_s x g x_scale g_scale s_mix y_mix shrink stretch",
        writes="x diagonal new_s new_y",
        sums="yr ss yy spread",
        row_sums="Yr",
        norms="r_norm",
    )
    only_store_pair = store_pair.without_totals("store_pair")

    # For a callable C, applied to that r and perhaps to last_y: r becomes scale Cr. The totals are the product of the
    # old r and the new, last_y.(scale Cy), Y.r and |r|.
    adopt_residual = Pass("r Cr Cy scale Y count last_y", writes="r", sums="wr yy", row_sums="Yr", norms="r_norm")
    only_adopt_residual = adopt_residual.without_totals("adopt_residual")

    # L-BFGS, third pass: P(x - step (r + S b)), in the place of r. With `l1` no variable crosses 0, and one at 0
    # leaves it only downhill, which is all that g is read for.
    step_pairs = Pass("x r S count b step lower upper l1 g", writes="r")


def require_finite(kernels: Kernels, name: str, vector: Array) -> float:
    """By the sup-norm, which makes no temporary vector, and which it returns."""
    if not math.isfinite(norm := kernels.products(vector, vector)[-1]):
        raise ValueError(f"{name} must be finite, but it holds NaN or inf")
    return norm


@np.errstate(over="ignore")
def typed(real: type, *values: Any) -> list[Any]:
    """Floats as the kernel's own type, which compiled code does not infer, and coefficients as float32."""
    return [real(v) if isinstance(v, float) else np.array(v, np.float32) if type(v) is tuple else v for v in values]
