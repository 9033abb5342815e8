"""The float32 rows in which L-BFGS keeps its pairs."""

from .._types import Array
from .._vectors.layout import Layout

_LINE = 32  # elements in 128 bytes


class Rows:
    """`all` is one matrix, and `rows` are views of it. Immutable arrays have no views, so there `all` is the list."""

    def __init__(self, layout: Layout, capacity: int) -> None:
        backend = layout.backend
        xp = backend.xp
        self.all: Array
        if backend.mutable:
            # An odd number of whole lines: every row is aligned, and no two fall on the same sets of a cache.
            width = (-(-layout.size // _LINE) | 1) * _LINE
            self.all = xp.zeros((capacity, width), dtype=xp.float32, device=backend.device)
            self.rows = [self.all[row, : layout.size] for row in range(capacity)]
        else:
            self.all = self.rows = [layout.full(0.0, xp.float32) for _ in range(capacity)]
