"""The shapes of a pyramid's levels, and where each lies in memory."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

from ..._types import Array

MOST_AXES = 4
MOST_CHANGE = 100.0  # the factor by which one step may change a weight
WEIGHT_RANGE = 2.0**60  # and within which every weight stays of 1


class Edge(IntEnum):
    """What lies beyond an end of an axis. Unless that is the other end, it is this times the last value."""

    FREE = 1
    FIXED = -1
    PERIODIC = 0


class Leaf(NamedTuple):
    """An array within the flat vector. Its other axes hold channels, and each channel has a pyramid of its own."""

    start: int
    shape: tuple[int, ...]
    axes: tuple[int, ...]  # those of the grid, in rising order
    edges: tuple[tuple[Edge, Edge], ...]  # at the two ends of each


class Level(NamedTuple):
    """The finest levels are the flat vector. The coarser ones follow it, in the order of the cells' arrays."""

    start: int
    coarse_start: int  # of the next level, which after the last is all zeros
    shape: tuple[int, ...]  # channels, then a grid axis and further channels in turn. Channels are mostly 1
    edges: tuple[tuple[Edge, Edge], ...]

    @property
    def coarse_shape(self) -> tuple[int, ...]:
        return tuple((length + 1) // 2 if axis % 2 else length for axis, length in enumerate(self.shape))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def cells(self) -> int:
        return math.prod(self.coarse_shape)


class Plan(NamedTuple):
    size: int  # of the flat vector
    leaves: tuple[Leaf, ...]

    @property
    def pyramids(self) -> tuple[tuple[Level, ...], ...]:
        """Each leaf's levels, from the finest to one of a single point."""
        return _pyramids(self)

    @property
    def cells(self) -> int:
        return sum(level.cells for levels in self.pyramids for level in levels)

    def cells_of(self, xp: Any, array: Array, level: Level) -> Array:
        """A level's part of an array with an entry for each cell."""
        start = level.coarse_start - self.size
        return xp.reshape(array[start : start + level.cells], level.coarse_shape)


class Pyramids(Protocol):
    """Those of one plan, on one kernel set. `weights` has one for each cell, and then a factor on them all."""

    def room(self) -> Array:
        """A float32 vector to write an input into. None where arrays are immutable."""

    def apply(self, values: Array, weights: Array) -> Array:
        """M times a vector from `room`, perhaps in its place. What is in no leaf stays as it is."""

    def learn(self, weights: Array, s: Callable[[Array], Array], y: Callable[[Array], Array]) -> Array:
        """The new weights, perhaps in place. Each of the two writes its vector into the room that it is given."""


@lru_cache(maxsize=16)
def _pyramids(plan: Plan) -> tuple[tuple[Level, ...], ...]:
    end = plan.size
    pyramids = []
    for leaf in plan.leaves:
        levels = [_level(leaf.start, end, _alternating(leaf), leaf.edges or [(Edge.FREE, Edge.FREE)])]
        while levels[-1].cells < levels[-1].points:
            last = levels[-1]
            levels.append(_level(last.coarse_start, last.coarse_start + last.cells, last.coarse_shape, last.edges))
        end = levels[-1].coarse_start + levels[-1].cells
        pyramids.append(tuple(levels))
    return tuple(pyramids)


def _alternating(leaf: Leaf) -> tuple[int, ...]:
    if not leaf.axes:
        return 1, 1, math.prod(leaf.shape)
    ends = [0, *(end for axis in leaf.axes for end in (axis, axis + 1)), len(leaf.shape)]
    return tuple(math.prod(leaf.shape[start:stop]) for start, stop in pairwise(ends))


def _level(start: int, coarse_start: int, shape: tuple[int, ...], edges: Sequence[tuple[Edge, Edge]]) -> Level:
    """An axis of one point is left as it is, which is what free edges do."""
    own = tuple(ends if length > 1 else (Edge.FREE, Edge.FREE) for length, ends in zip(shape[1::2], edges, strict=True))
    return Level(start, coarse_start, shape, own)
