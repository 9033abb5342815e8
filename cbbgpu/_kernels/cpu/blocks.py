"""What the compiled passes share: claiming their blocks, clipping, and their totals."""

import numpy as np

from ..._types import Array
from .compiler import compiled
from .simd import magnitude_bits, take_ticket

# A pass is cut into blocks of this size whatever the thread count, which fixes the order of every sum.
BLOCK = 1 << 14
_LINE = 16  # counters this far apart share no cache line


def count_blocks(size: int) -> int:
    return -(-size // BLOCK)


def new_queue(blocks: int, lanes: int) -> Array:
    """Each thread has a lane of neighbouring blocks, and a count of those claimed."""
    queue = np.zeros(_LINE * (1 + lanes), np.int64)
    queue[0], queue[1] = blocks, lanes
    return queue


@compiled
def claim(queue: Array, lane: int, backwards: bool) -> int:
    """The next block of this lane, then of the others, whose threads may be short of a core; -1 when none is left.

    A pass that reads a new gradient goes `backwards`: the objective has just written its end, which is in the cache.
    This is no generator because Numba cannot load one from its cache.
    """
    blocks, lanes = queue[0], queue[1]
    for offset in range(lanes):
        other = (lane + offset) % lanes
        first, last, counter = blocks * other // lanes, blocks * (other + 1) // lanes, _LINE * (1 + other)
        if queue[counter] < last - first:
            ticket = take_ticket(queue, counter)
            if ticket < last - first:
                return last - 1 - ticket if backwards else first + ticket
    return -1


@compiled
def span_of(block: int) -> slice:
    return slice(block * BLOCK, (block + 1) * BLOCK)


@compiled
def indices(start: int, stop: int) -> range:
    """Unsigned, since the test for a negative index would stop a loop from being vectorised."""
    return range(np.uint64(start), np.uint64(stop))


@compiled
def clip(value: float, lower: float, upper: float) -> float:
    value = lower if value < lower else value  # written so that NaN passes through
    return upper if value > upper else value


@compiled
def unless(condition: bool, value: Array) -> Array:
    return np.float32(0) * value if condition else value  # which keeps NaN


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
