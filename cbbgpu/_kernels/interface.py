# mypy: disable-error-code="empty-body"
"""The declaration of every pass over memory. A kernel set has one implementation of each, under the same name.

Vectors are flat, contiguous, real and of one dtype. Element-wise work is done in that dtype, with no fused
multiply-add, so every set takes the same step to the bit; only JAX's compiler may fuse. Sums accumulate in float64
where the device has it, on CUDA from runs of up to 20 float32 terms.

The stored pairs are the exception. They are float32, and so is all work with them, on vectors brought near 1 by a
power of two. Short runs of their terms are summed in float32 too, so there the sets agree to float32's rounding.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeAlias

from .._backends import Backend
from .._records.coefficients import Aim, Coefficients, Edges, PairUpdate, Rescaling, Residual, Scales, Sieve
from .._records.totals import (
    AlongTotals,
    ConjugateTotals,
    FreeTotals,
    GradientTrial,
    L1Totals,
    LeftTotals,
    PairTotals,
    PreconditionedTotals,
    Products,
    ProxTotals,
    ResidualTotals,
    ScaledTotals,
    SizeTotals,
)
from .._types import Array
from .definition import Box, Either, Narrow, Pass, Rows, declared
from .pyramid.levels import Plan, Pyramids
from .pyramid.waves import WaveKernel

# The direction of an active variable: so far outward that any step clips it back to its bound.
OUTWARD = 1e35
# The learnt diagonal stays within this factor of 1, and grows by at most the inverse of the second at a time.
DIAGONAL_RANGE = 2.0**90
LEAST_DIVISOR = 1e-7
MOST_PARTS = 32  # their edges go by value, and their sums share a CUDA block's memory with those of the pairs
NO_BOX = Box()

# The objective's value: a float, or a scalar still on the device. It comes home with the totals, in the same wait.
Value: TypeAlias = Any


class Move(NamedTuple):
    """The two ends of a step, and the gradient at each."""

    x: Array
    z: Array
    g: Array
    g_new: Array


class Pairs(NamedTuple):
    """What L-BFGS has stored."""

    S: Rows
    Y: Rows
    stored: int  # the rows in use, which are the first ones
    last_s: Narrow  # the rows of the latest pair that is complete
    last_y: Narrow
    diagonal: Narrow  # D, or None


class NewRows(NamedTuple):
    """The rows of S and Y that a new pair goes into."""

    new_s: Narrow
    new_y: Narrow


class Gate(NamedTuple):
    """What shuts a variable out of an operator, beside being active at x. `unused` and `z` may be None."""

    x: Array
    g: Array
    unused: Narrow  # not 0 where f seemed to ignore a variable, which is shut out while its gradient is 0
    z: Array  # a probe. The variables that it leaves at x are shut out


class KernelSet(Protocol):
    name: str

    def bind(self, definition: Pass[..., Any], box: Box) -> Callable[..., Any]:
        """The implementation of a pass. Its arguments keep the types that they have at its first call."""

    def pyramids(self, backend: Backend, plan: Plan, weights: Array) -> Pyramids:
        """For these weights, if it works in place."""

    def close(self) -> None:
        """Ends any threads, so that none is left idle after a solve."""


class FusedKernelSet(KernelSet, Protocol):
    def waves(self) -> WaveKernel: ...


class Kernels:
    """A kernel set, bound to a box. P projects on its bounds, and C is its diagonal `weights`.

    A variable is active if it is on a bound and the gradient pushes it outward. The projected gradient q is 0 there.
    With an L1 penalty q is the shortest subgradient; a variable at 0 counts as on a bound, and is active if |g| <= l1.
    """

    def __init__(self, kernel_set: KernelSet, box: Box = NO_BOX) -> None:
        self._set = kernel_set
        self.box = box
        self.name = kernel_set.name
        self.close = kernel_set.close
        self.pyramids = kernel_set.pyramids
        self._by_form: dict[Hashable, Kernels] = {}

    def bound_to(self, box: Box) -> "Kernels":
        return Kernels(self._set, box)

    def for_form(self, form: Hashable) -> "Kernels":
        """A pass keeps the types of its first call, so each form of its arguments has its own binding to this box."""
        if form not in self._by_form:
            self._by_form[form] = self.bound_to(self.box)
        return self._by_form[form]

    def bind(self, definition: Pass[..., Any]) -> Callable[..., Any]:
        return self._set.bind(definition, self.box)

    # For every method.

    @declared(writes="out")
    def step(self, x: Array, g: Array, step: float, out: Array) -> Array:
        """x - step g. Here and in `step_box`, `out` may be x or g itself."""

    @declared()
    def products(self, u: Array, v: Array) -> Products:
        """The three dot products, and |u|."""

    # For the probes of the convergence test. Their C is `weights` times L-BFGS's `diagonal`; either may be None.
    # The trial point z marks the variables that are left to examine, by differing from x.

    @declared(heavy=True)
    def sizes(self, x: Array, z: Array, g: Array, diagonal: Narrow, q_scale: float, keeps_all: int) -> SizeTotals:
        """Over the variables that are left, or over all."""

    @declared(writes="z", heavy=True)
    def aim(self, move: Move, diagonal: Narrow, sieve: Sieve, aim: Aim) -> tuple[Array, LeftTotals]:
        """The next probe, in the place of the last. It stops at the bounds, and with an L1 penalty at 0."""

    @declared(writes="diagonal")
    def rescale(self, x: Array, z: Array, diagonal: Narrow, factor: float, others: float) -> Narrow:
        """Multiplies D by the factor where z is not x, and by `others` elsewhere, within its range."""

    # For steps along the gradient.

    @declared()
    def measure(self, f: Value, g: Array, g_new: Array) -> FreeTotals:
        """With no preconditioner, so that p is g."""

    @declared(writes="out")
    def step_box(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        """x + t (P(x - alpha C g) - x), where `step` is t alpha."""

    @declared(heavy=True)
    def measure_box(self, f: Value, x: Array, g: Array, g_new: Array, step: float, t: float) -> GradientTrial:
        """It works out the point of `step_box` again, which is cheaper than reading it."""

    @declared(writes="out")
    def step_l1(self, x: Array, g: Array, step: float, out: Array) -> Array:
        """P(the soft threshold of x - step C g, by step C l1)."""

    @declared(heavy=True)
    def measure_l1(self, f: Value, move: Move) -> L1Totals:
        """After `step_l1`."""

    @declared(heavy=True)
    def measure_prox(self, f: Value, move: Move, rate: float) -> ProxTotals:
        """After any proximal step, whose alpha is 1 / `rate`."""

    # For conjugate gradients.

    @declared(writes="d out", heavy=True)
    def step_conjugate(self, x: Array, g: Array, d: Array, beta: float, step: float, out: Array) -> tuple[Array, Array]:
        """d becomes C g + beta d, whatever d held if beta is 0, and `out` becomes x - step d."""

    @declared(heavy=True)
    def measure_line(self, f: Value, g: Array, g_new: Array, d: Array, p: Array, p_new: Array) -> ConjugateTotals:
        """A C with an operator comes as p = C g and `p_new`. Otherwise both are None."""

    # For L-BFGS, in the order of an iteration.

    @declared(writes="r", heavy=True)
    def step_pairs(self, x: Array, g: Array, r: Array, pairs: Pairs, b: Coefficients, step: float) -> Array:
        """P(x - step (r + S b)), in the place of r.

        With an L1 penalty no variable crosses 0, and one at 0 leaves it only downhill. g is read only for that.
        """

    @declared(heavy=True)
    def measure_pairs(self, f: Value, move: Move, pairs: Pairs, scales: Scales, edges: Edges) -> PairTotals:
        """All the products that the search and the new pair need."""

    @declared(writes="r", heavy=True)
    def residual(
        self, z: Array, g_new: Array, pairs: Pairs, residual: Residual, r: Array
    ) -> tuple[Array, ResidualTotals]:
        """Forms r at z, where `pairs.last_y` is the newest y. After the totals, an active variable's r is OUTWARD."""

    @declared(writes="x diagonal new_s new_y", heavy=True)
    def store_pair(
        self,
        move: Move,
        pairs: Pairs,
        scales: Scales,
        update: PairUpdate,
        rescaling: Rescaling,
        residual: Residual,
        rows: NewRows,
    ) -> tuple[Array, Narrow, Narrow, Narrow, ResidualTotals]:
        """Stores the move as the newest pair and updates D. Then it forms r as `residual` does, in the place of x."""

    # Around an operator M, where C is E M E. E is the root of `weights` times `diagonal`; either may be None.

    @declared(writes="out", heavy=True)
    def gate(
        self, gate: Gate, v: Either, origin: Array, diagonal: Narrow, scale: float, inverts: int, out: Either
    ) -> Array:
        """`scale` E (v - `origin`), or with E's inverse, and 0 for the variables that are shut out. `out` may be v."""

    @declared(heavy=True)
    def measure_scaled(
        self, f: Value, x: Array, g: Array, g_new: Array, p: Array, p_new: Array, step: float
    ) -> ScaledTotals:
        """Of the trial point P(x - step p), where C q is `p_new`."""

    @declared(writes="r", heavy=True)
    def adopt_residual(
        self, r: Array, g: Array, unused: Narrow, Cr: Either, Cy: Either, pairs: Pairs, scale: float
    ) -> tuple[Array, PreconditionedTotals]:
        """r is D w, and becomes `scale` E Cr, where Cr is M E w. Its marks stay.

        Cy is M E y for `pairs.last_y`, or None if M leaves that vector's energy as it is.
        """

    @declared(heavy=True)
    def sizes_along(self, gate: Gate, direction: Either, q_scale: float, scale: float) -> AlongTotals:
        """As `sizes`, where d is `scale` times the direction."""

    @declared(writes="z", heavy=True)
    def aim_along(self, x: Array, z: Array, direction: Either, length: float) -> Array:
        """P(x - length direction), for each variable that this moves further than the probe z does."""

    only_aim = aim.without_totals()
    only_residual = residual.without_totals()
    only_store_pair = store_pair.without_totals()
    only_adopt_residual = adopt_residual.without_totals()


def require_finite(kernels: Kernels, name: str, vector: Array) -> float:
    """By the sup-norm, which makes no temporary vector, and which it returns."""
    if not math.isfinite(norm := kernels.products(vector, vector).u_norm):
        raise ValueError(f"{name} must be finite, but it holds NaN or inf")
    return norm
