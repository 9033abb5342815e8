"""One tile against the parts that the variables are cut into. Where `edges` is None, nothing is compiled."""

from typing import Any

import numpy as np

from ..._records.coefficients import Edges, Factors
from ..._types import Array
from .compiler import inner
from .simd import add_narrow, indices

_ZERO: Any = np.float32(0)
_ONE: Any = np.float32(1)


@inner
def _within_tile(edges: Edges, part: int, start: int, stop: int) -> Any:
    """The places in the tile that belong to this part."""
    first = edges[part] if edges[part] > start else start
    end = edges[part + 1] if edges[part + 1] < stop else stop
    return indices(first - start, end - start if end > first else first - start)


@inner
def add_part_squares(
    totals: Array, column: int, edges: Edges, u: Array, v: Array, diagonal: Array, start: int, stop: int
) -> None:
    """Each part's u.D u goes into `totals` from `column` on, and then each part's v.D v."""
    if edges is not None:
        parts = edges.size - 1
        for part in range(parts):
            uu = vv = _ZERO
            for k in _within_tile(edges, part, start, stop):
                weight = diagonal[np.uint64(start) + k]
                uu = add_narrow(uu, u[k], u[k] * weight)
                vv = add_narrow(vv, v[k], v[k] * weight)
            totals[column + part] += uu
            totals[column + parts + part] += vv


@inner
def put_if_cut(tile: Array, k: int, value: float, edges: Edges) -> None:
    if edges is not None:
        tile[k] = value


@inner
def spread_factors(tile: Array, factors: Factors, edges: Edges, start: int, stop: int) -> None:
    if edges is not None:
        for part in range(factors.size):
            factor = factors[part]
            for k in _within_tile(edges, part, start, stop):
                tile[k] = factor


@inner
def factor_at(tile: Array, k: int, edges: Edges) -> float:
    """After `spread_factors`."""
    if edges is None:
        return _ONE
    return tile[k]
