"""The vectors of a quadratic: x, g = Ax - b, h = Ag, b, a spare and the best x.

A probe takes the spare for its point, and the best x for its gradient.
"""

import math
import sys
from collections.abc import Callable
from typing import Any

from .._backends import is_sparse, move, place
from .._kernels import Move, require_finite
from .._records.coefficients import Aim, Sieve
from .._records.totals import LeftTotals, ProbeTrial, Products, RayPoint, SizeTotals
from .._types import Array
from .._vectors.layout import Layout, as_numeric_array, dtype_name
from .._vectors.matvec import as_matvec
from .._vectors.memory import Demand

_VECTORS = 6


class LinearSystem:
    def __init__(self, layout: Layout, kernels: str, matrix: Any, b: Array, x0: Any) -> None:
        self.layout = layout
        self.products = 0
        if x0 is not None:
            x0 = as_numeric_array("x0", x0)
            if tuple(x0.shape) != layout.shape:
                raise ValueError(f"x0 has shape {tuple(x0.shape)}, but b has shape {layout.shape}")
            if dtype_name(x0).startswith("complex") and not layout.is_complex:
                raise TypeError(f"x0 is {dtype_name(x0)}, but b is {layout.dtype_name}")
        demand = Demand(layout, _VECTORS)
        demand.require_room()
        with demand.explained():
            self._multiply = _as_function(layout, matrix)
            self.kernels = layout.kernels(kernels)
            self._b = layout.copy_of(b)
            self.x = layout.full(0.0) if x0 is None else layout.copy_of(x0)
            self.g = layout.empty()
            self._spare = layout.empty()
            self._best = layout.empty()
        self._h: Array = None
        self.b_norm = require_finite(self.kernels, "b", self._b)
        require_finite(self.kernels, "x0", self.x)

    @property
    def has_product(self) -> bool:
        """Whether h is that of the last `measure`. Any other product takes its memory."""
        return self._h is not None

    def true_residual(self) -> tuple[float, float]:
        """Sets g = Ax - b, and returns f and g's sup-norm."""
        self._h = None
        self.g = self.kernels.step(self._product(self.x), self._b, 1.0, self.g)
        _, gx, _, norm = self.kernels.products(self.g, self.x)
        self._f = 0.5 * (gx - self.kernels.products(self._b, self.x).uv)
        return self._f, norm

    def measure(self) -> Products:
        """Sets h = Ag, and returns g.g, g.h, h.h and g's sup-norm."""
        self._h = None
        self._h = self._product(self.g)
        return self.kernels.products(self.g, self._h)

    def sizes(self, q_scale: float, keeps_all: bool) -> SizeTotals:
        return self.kernels.sizes(self.x, self.x if keeps_all else self._spare, self.g, None, q_scale, keeps_all)

    def try_aim(self, keeps_all: bool, aim: Aim) -> ProbeTrial:
        """The slopes give the change in f exactly."""
        move = Move(self.x, self.x if self._spare is None else self._spare, self.g, self.g)
        self._spare, _ = self.kernels.only_aim(move, None, Sieve(keeps_all), aim)
        self._h = None
        self._best = self.kernels.step(self._product(self._spare), self._b, 1.0, self._best)
        at = self.kernels.measure_prox(0.0, Move(self.x, self._spare, self.g, self._best), 0.0)
        return ProbeTrial(self._f + at.slope + at.sy / 2, at.slope, at.sy)

    def try_multiple(self, factor: float) -> RayPoint:
        f = self.try_aim(True, Aim(multiple=factor)).f
        at = self.kernels.products(self._best, self._spare)
        return RayPoint(f, at.uv, at.u_norm)

    def sift(self, sieve: Sieve, aim: Aim) -> LeftTotals:
        self._spare, left = self.kernels.aim(Move(self.x, self._spare, self.g, self._best), None, sieve, aim)
        return left

    def accept_probe(self) -> None:
        self.x, self._spare = self._spare, self.x

    def step(self, step: float, set_aside: bool) -> None:
        """The old x may be set aside as the best one."""
        self.x, self._spare = self.kernels.step(self.x, self.g, step, self._spare), self.x
        if set_aside:
            self._best, self._spare = self._spare, self._best
        self.g, self._spare = self.kernels.step(self.g, self._h, step, self._spare), self.g

    def return_to_best(self) -> None:
        self.x, self._best = self._best, self.x

    def _product(self, vector: Array) -> Array:
        self.products += 1
        return self.layout.flatten(self.layout.lend(self._multiply, vector), "the product with A")


def _as_function(layout: Layout, matrix: Any) -> Callable[[Array], Array]:
    backend = layout.backend
    count = math.prod(layout.shape)
    if callable(matrix) and not (hasattr(matrix, "shape") or hasattr(matrix, "matvec")):
        return matrix
    scipy_linalg = sys.modules.get("scipy.sparse.linalg")
    if scipy_linalg and isinstance(matrix, scipy_linalg.LinearOperator) and backend.name != "numpy":
        raise TypeError(
            f"A is a SciPy LinearOperator, which cannot move to {backend.name}: "
            "pass a matrix, a callable, or one of cupyx.scipy.sparse.linalg"
        )
    if hasattr(matrix, "matvec"):
        return as_matvec(layout, "A", matrix)
    if is_sparse(matrix):
        matrix = move(matrix, backend)
    elif not callable(matrix):
        matrix = place(as_numeric_array("A", matrix), backend)
        if not dtype_name(matrix).startswith("complex") or layout.is_complex:
            matrix = backend.xp.astype(matrix, layout.dtype, copy=False)
        if tuple(matrix.shape) == (count,):
            diagonal = backend.reshape(matrix, layout.shape)
            return lambda v: diagonal * v
    if tuple(matrix.shape) != (count, count):
        raise ValueError(
            f"A has shape {tuple(matrix.shape)}, but b of size {count} needs ({count}, {count}) or ({count},)"
        )
    return lambda v: backend.reshape(backend.product(matrix, backend.reshape(v, (count,))), layout.shape)
