"""The float32 rows in which L-BFGS keeps its pairs."""

from .._types import Array
from .layout import Layout

_LINE = 32  # elements in 128 bytes


class Rows:
    def __init__(self, layout: Layout, capacity: int) -> None:
        backend, self._size = layout.backend, layout.size
        # An odd number of whole lines: every row is aligned, and no two fall on the same sets of a cache.
        width = (-(-self._size // _LINE) | 1) * _LINE if backend.mutable else self._size
        self._backend, self.capacity = backend, capacity
        self.all = backend.xp.zeros((capacity, width), dtype=backend.xp.float32, device=backend.device)

    def __getitem__(self, index: int) -> Array:
        return self.all[index, : self._size]

    def target(self, index: int) -> Array:
        """The row as a vector for a pass to write; None where arrays are immutable."""
        return self[index] if self._backend.mutable else None

    def put(self, index: int, written: Array) -> None:
        self.all = self._backend.with_row(self.all, index, written)
