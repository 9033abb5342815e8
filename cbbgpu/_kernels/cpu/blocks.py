"""What the compiled passes share: walking their blocks, clipping, and their totals."""

import numpy as np

from ..._types import Array
from .simd import magnitude_bits
from .threads import BLOCK, compiled


@compiled
def span_of(first: int, last: int) -> slice:
    return slice(first * BLOCK, last * BLOCK)


@compiled
def indices(start: int, stop: int) -> range:
    """Unsigned, since the test for a negative index would stop a loop from being vectorised."""
    return range(np.uint64(start), np.uint64(stop))


@compiled
def backwards(first: int, last: int) -> range:
    """The objective has just written the end of the gradient, and the next step reads its start: both hit the cache."""
    return range(last - 1, first - 1, -1)


@compiled
def clip(value: float, lower: float, upper: float) -> float:
    value = lower if value < lower else value  # written so that NaN passes through
    return upper if value > upper else value


@compiled
def weighted(value: float, weight: float | None) -> float:
    if weight is None:
        return value
    return weight * value


@compiled
def unweighted(value: float, weight: float | None) -> float:
    if weight is None:
        return value
    return value / weight


@compiled
def combine(table: Array, sums: int) -> Array:
    """Adds the first `sums` columns in block order, and takes the largest of the others."""
    totals = np.zeros(table.shape[1])
    for row in table:
        for j in range(totals.size):
            if j < sums:
                totals[j] += row[j]
            elif magnitude_bits(row[j]) > magnitude_bits(totals[j]):
                totals[j] = row[j]
    return totals
