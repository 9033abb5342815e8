"""The interface of a kernel set.

Arrays are flat, contiguous, real and of one dtype. Element-wise work is done in that dtype, with no fused
multiply-add, so every set takes the same step to the bit. Sums accumulate in float64 where the device has it, and
sup-norms keep NaN. `f` is a float or a scalar still on the device; it comes home with the sums.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._types import Array

MOST_TOTALS = 7  # that one pass returns, besides f


class Box(NamedTuple):
    """Bounds, each a float or an array, and the diagonal of the preconditioner C or None."""

    lower: Array
    upper: Array
    weights: Array


class Kernels(Protocol):
    name: str

    def step(self, x: Array, g: Array, step: float, out: Array) -> Array:
        """x - step g, written to `out` where arrays are mutable. `out` overlaps no input."""

    def step_box(self, x: Array, g: Array, step: float, t: float, box: Box, out: Array) -> Array:
        """x + t (P(x - step C g) - x), likewise."""

    def measure(self, f: Array, g: Array, g_new: Array, /) -> Sequence[float]:
        """f, g+.g+, g.y, y.y and |g+|, where y = g+ - g."""

    def measure_box(
        self, f: Array, x: Array, g: Array, g_new: Array, step: float, t: float, box: Box, /
    ) -> Sequence[float]:
        """The fields of `Measure`. The trial point is worked out again, which is cheaper than reading it."""

    def measure_scaled(self, f: Array, g: Array, g_new: Array, p: Array, p_new: Array, /) -> Sequence[float]:
        """f, g+.p+, p.y, y.(p+ - p), |g+| and |p+|, where p = C g."""

    def products(self, u: Array, v: Array, /) -> Sequence[float]:
        """u.u, u.v, v.v and |u|."""


def require_finite(kernels: Kernels, name: str, vector: Array) -> None:
    """By the sup-norm, which makes no temporary vector."""
    if not math.isfinite(kernels.products(vector, vector)[3]):
        raise ValueError(f"{name} must be finite, but it holds NaN or inf")


@np.errstate(over="ignore")
def typed(real: type, *values: Any) -> list[Any]:
    """Floats as the kernel's own type, which compiled code does not infer; arrays and None as they are."""
    return [real(value) if isinstance(value, float) else value for value in values]
