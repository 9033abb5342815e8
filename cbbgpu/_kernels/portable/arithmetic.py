"""What the portable passes are written in, beside the library's own namespace."""

import operator
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..._backends import Backend
from ..._records.coefficients import Coefficients, Edges, Factors
from ..._types import Array, DType


class Arithmetic:
    def __init__(self, backend: Backend, real: str) -> None:
        self.backend = backend
        self.xp = backend.xp
        self.sup = backend.sup_norm
        self.dot: Callable[[Array, Array], Any] = operator.matmul
        self.row_dots: Callable[[Array, Array], Any] = operator.matmul
        self.sum: Callable[[Array], Any] = backend.xp.sum
        self.quotient: Callable[[Array, Array], Any] = operator.truediv  # only for the second factor of a `dot`
        self.real = getattr(backend.xp, real)
        self.wide = backend.widest_float
        self._is_narrow = self.wide != self.real
        self._constants: dict[tuple[float, DType], Array] = {}
        self._narrow_constants: dict[tuple[float, ...], list[Array]] = {}

    def widened(self, *arrays: Array) -> Sequence[Array]:
        """From x's dtype to that of the sums."""
        return [self.cast(array, self.wide) for array in arrays] if self._is_narrow else arrays

    def narrowed(self, array: Array) -> Array:
        return self.cast(array, self.xp.float32)

    def cast(self, array: Array, dtype: DType) -> Array:
        return self.xp.astype(array, dtype, copy=False)

    def any(self, conditions: Array) -> Array:
        """As a total: 1 or 0."""
        return self.cast(self.xp.any(conditions), self.real)

    def provided(self, condition: bool, value: Callable[[], Array], otherwise: Array) -> Array:
        """A branch on a scalar argument."""
        return value() if condition else otherwise

    def rows(self, matrix: Array, like: Array) -> Array:
        """Without their padding."""
        return matrix[:, : like.shape[0]]

    def combination(self, coefficients: Coefficients, rows: Array) -> Array:
        if self.backend.on_host:
            return self.xp.asarray(coefficients, dtype=rows.dtype, device=self.backend.device) @ rows
        # Scalars travel with a launch, where an array of them would be a transfer.
        return sum(coefficient * rows[i, :] for i, coefficient in enumerate(coefficients.tolist()))

    def part_dots(self, u: Array, v: Array, edges: Edges) -> list[Any]:
        return [
            self.dot(u[start:stop], v[start:stop]) if start < stop else self.constant(0.0)
            for start, stop in pairwise(edges.tolist())
        ]

    def times_by_part(self, values: Array, factors: Factors, edges: Edges) -> Array:
        parts = zip(factors.tolist(), pairwise(edges.tolist()), strict=True)
        return self.xp.concat([factor * values[start:stop] for factor, (start, stop) in parts if start < stop])

    def constant(self, value: Array, dtype: DType = None) -> Array:
        """A float as a scalar on the device, which some functions insist on. An array stays as it is."""
        if not isinstance(value, float):
            return value
        if (value, dtype) not in self._constants:
            kind = self.real if dtype is None else dtype
            self._constants[value, dtype] = self.xp.asarray(value, dtype=kind, device=self.backend.device)
        return self._constants[value, dtype]

    def narrow_constants(self, *values: float) -> list[Array]:
        """The same in float32."""
        if values not in self._narrow_constants:
            self._narrow_constants[values] = [self.constant(value, self.xp.float32) for value in values]
        return self._narrow_constants[values]

    def unless(self, condition: Array, values: Array) -> Array:
        """0 where the condition holds, unless the value is NaN or inf, which must still be seen."""
        return self.xp.where(condition, 0 * values, values)

    def clip(self, values: Array, lower: Array, upper: Array) -> Array:
        return self.xp.minimum(self.xp.maximum(values, lower), upper)  # the library's own clip waits on CuPy


class NumpyArithmetic(Arithmetic):
    """NumPy's own methods. On a small problem, the wrappers around them would take longer than the work."""

    def __init__(self, backend: Backend, real: str) -> None:
        super().__init__(backend, real)
        self.xp = np
        self.dot = np.ndarray.dot
        self.combination = operator.matmul  # type: ignore[method-assign, assignment]
        self.cast = np.asarray  # type: ignore[method-assign, assignment]
