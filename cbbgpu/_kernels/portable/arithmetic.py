"""What the portable passes are written in, beside the library's own namespace."""

from collections.abc import Sequence

from ..._backends import Backend
from ..._types import Array


class Arithmetic:
    def __init__(self, backend: Backend, real: str) -> None:
        self.backend, self.xp, self.sup = backend, backend.xp, backend.sup_norm
        self.real, self.wide = getattr(backend.xp, real), backend.widest_float
        self._is_narrow = self.wide != self.real
        self._constants: dict[float, Array] = {}

    def widened(self, *arrays: Array) -> Sequence[Array]:
        """From x's dtype to that of the sums."""
        return [self.xp.astype(array, self.wide) for array in arrays] if self._is_narrow else arrays

    def constant(self, value: Array) -> Array:
        """A float as a scalar on the device, which some functions insist on. An array stays as it is."""
        if not isinstance(value, float):
            return value
        if value not in self._constants:
            self._constants[value] = self.xp.asarray(value, dtype=self.real, device=self.backend.device)
        return self._constants[value]

    def clip(self, values: Array, lower: Array, upper: Array) -> Array:
        return self.xp.minimum(self.xp.maximum(values, lower), upper)  # the library's own clip waits on CuPy
