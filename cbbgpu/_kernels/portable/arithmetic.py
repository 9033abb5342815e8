"""What the portable passes are written in, beside the library's own namespace."""

import operator
from collections.abc import Callable, Sequence

from ..._backends import Backend
from ..._types import Array, DType


class Arithmetic:
    def __init__(self, backend: Backend, real: str) -> None:
        self.backend, self.xp, self.sup = backend, backend.xp, backend.sup_norm
        self.dot = self.row_dots = operator.matmul
        self.sum = backend.xp.sum
        self.real, self.wide = getattr(backend.xp, real), backend.widest_float
        self._is_narrow = self.wide != self.real
        self._constants: dict[tuple[float, DType], Array] = {}

    def widened(self, *arrays: Array) -> Sequence[Array]:
        """From x's dtype to that of the sums."""
        return self.as_totals(*arrays) if self._is_narrow else arrays

    def as_totals(self, *arrays: Array) -> list[Array]:
        return [self.xp.astype(array, self.wide) for array in arrays]

    def together(self, *scalars: Array) -> Array:
        """Several sums of one dtype as one total, which is then widened and added up only once."""
        stacked = self.xp.asarray(scalars) if self.backend.library == "numpy" else self.backend.in_a_row(scalars)
        return self.xp.astype(stacked, self.wide)

    def any(self, conditions: Array) -> Array:
        """As a total: 1 or 0."""
        return self.xp.astype(self.xp.any(conditions), self.wide)

    def provided(self, condition: bool, value: Callable[[], Array], otherwise: Array) -> Array:
        """A branch on a scalar argument."""
        return value() if condition else otherwise

    def narrowed(self, array: Array) -> Array:
        return self.xp.astype(array, self.xp.float32, copy=False)

    def combination(self, coefficients: Sequence[float], rows: Array) -> Array:
        if self.backend.on_host:
            return self.xp.asarray(coefficients, dtype=rows.dtype, device=self.backend.device) @ rows
        # Scalars travel with a launch, where an array of them would be a transfer.
        return sum(coefficient * rows[i, :] for i, coefficient in enumerate(coefficients))

    def constant(self, value: Array, dtype: DType = None) -> Array:
        """A float as a scalar on the device, which some functions insist on. An array stays as it is."""
        if not isinstance(value, float):
            return value
        if (value, dtype) not in self._constants:
            kind = self.real if dtype is None else dtype
            self._constants[value, dtype] = self.xp.asarray(value, dtype=kind, device=self.backend.device)
        return self._constants[value, dtype]

    def unless(self, condition: Array, values: Array) -> Array:
        """0 where the condition holds, unless the value is NaN or inf, which must still be seen."""
        return self.xp.where(condition, 0 * values, values)

    def clip(self, values: Array, lower: Array, upper: Array) -> Array:
        return self.xp.minimum(self.xp.maximum(values, lower), upper)  # the library's own clip waits on CuPy
