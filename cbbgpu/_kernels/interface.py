"""The definition of every pass. A kernel set has one implementation of each, found by its name.

Vectors are flat, contiguous, real and of one dtype. Element-wise work is done in that dtype, with no fused
multiply-add, so every set takes the same step to the bit. Sums accumulate in float64 where the device has it, and
sup-norms, written |v|, keep NaN.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._types import Array


class Pass:
    """The names of what a pass takes and gives. On a kernel set, the attribute is that set's implementation.

    It is called with what it `reads` and then the vectors that it `writes`. It returns the vector written, which is
    a new one where arrays are immutable, or else a list of its `sums` and `norms`. An `f`, first among the reads, is a
    float or a scalar still on the device; it comes home at the head of that list.
    """

    def __init__(self, reads: str, *, writes: str = "", sums: str = "", norms: str = "", name: str = "") -> None:
        self.name, self.writes, self.sums, self.norms = name, writes.split(), sums.split(), norms.split()
        self.carries_f = reads.split()[0] == "f"
        self.reads = reads.split()[self.carries_f :]

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, kernels: "Kernels", owner: type) -> Callable[..., Any]:
        bound = vars(kernels)[self.name] = kernels.bind(self)
        return bound

    def count_totals(self) -> int:
        return len(self.sums) + len(self.norms)

    def split(self, args: Sequence[Any]) -> tuple[Any, Sequence[Any], Sequence[Any]]:
        """A call's arguments as f or None, the other reads, and the vectors to write."""
        end = self.carries_f + len(self.reads)
        return args[0] if self.carries_f else None, args[self.carries_f : end], args[end:]

    def outcome(self, f: float | None, written: Sequence[Array], totals: list[float]) -> Any:
        """What a call returns."""
        return written[0] if written else totals if f is None else [f, *totals]

    def with_vectors(self, outcome: Any, written: Sequence[Array]) -> Any:
        """The same outcome, but for the vectors in it."""
        return written[0] if written else outcome


class Kernels:
    """y is g_new - g. A bound is a float or a vector, P clips to the bounds, and C is the diagonal `weights`."""

    name: str

    def bind(self, definition: Pass) -> Callable[..., Any]:
        raise NotImplementedError

    # x - step g. `out` overlaps no input.
    step = Pass("x g step", writes="out")

    # x + t (P(x - a C g) - x), where `step` is t a.
    step_box = Pass("x g step t lower upper weights", writes="out")

    # g_new.g_new, g.y, y.y and |g_new|.
    measure = Pass("f g g_new", sums="gg gy yy", norms="grad_norm")

    # The fields of `Measure`. The trial point is worked out again, which is cheaper than reading it.
    measure_box = Pass(
        "f x g g_new step t lower upper weights", sums="slope ss sy yy", norms="grad_norm direction_norm blocked"
    )

    # g_new.p_new, p.y, y.(p_new - p), |g_new| and |p_new|, where p is the preconditioned gradient.
    measure_scaled = Pass("f g g_new p p_new", sums="gp py yy", norms="grad_norm direction_norm")

    # u.u, u.v, v.v and |u|.
    products = Pass("u v", sums="uu uv vv", norms="u_norm")


def require_finite(kernels: Kernels, name: str, vector: Array) -> None:
    """By the sup-norm, which makes no temporary vector."""
    if not math.isfinite(kernels.products(vector, vector)[-1]):
        raise ValueError(f"{name} must be finite, but it holds NaN or inf")


@np.errstate(over="ignore")
def typed(real: type, *values: Any) -> list[Any]:
    """Floats as the kernel's own type, which compiled code does not infer; arrays and None as they are."""
    return [real(value) if isinstance(value, float) else value for value in values]
