"""The float32 rows in which L-BFGS keeps its pairs."""

from .._types import Array
from .._vectors.layout import Layout

_LINE = 32  # elements in 128 bytes


class Rows:
    def __init__(self, layout: Layout, capacity: int) -> None:
        backend = layout.backend
        self._size = layout.size
        # An odd number of whole lines: every row is aligned, and no two fall on the same sets of a cache.
        width = (-(-self._size // _LINE) | 1) * _LINE if backend.mutable else self._size
        self._backend = backend
        self.all = backend.xp.zeros((capacity, width), dtype=backend.xp.float32, device=backend.device)
        # Each row as a vector, to read and to write. An immutable matrix gives its rows only as copies.
        self.rows: Array = [self.all[row, : self._size] for row in range(capacity)] if backend.mutable else self.all
        self.targets: list[Array] = self.rows if backend.mutable else [None] * capacity

    def put(self, row: int, written: Array) -> None:
        """After a pass has written this row, which for a mutable array it did in place."""
        if not self._backend.mutable:
            self.rows = self.all = self._backend.with_row(self.all, row, written)
