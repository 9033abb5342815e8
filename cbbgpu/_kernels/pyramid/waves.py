"""A pyramid's work as *steps* on one level each, and those as *waves*: steps that can share one launch.

A wave is a table with a row for each step, and is cut into blocks. A large level's step has many blocks. The small
levels of a pyramid have one between them, which takes their steps in turn.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from ..._backends import Backend
from ..._types import Array
from .levels import MOST_AXES, Level, Plan

SMALL = 1 << 14  # the most points of a level that one block takes by itself


class Step(IntEnum):
    """v is the level's values, and c the next level's."""

    RESTRICT = 0  # c = R v
    AVERAGE = 1  # the same, but a cell that lacks a point counts in full, so that a constant has no band
    WEIGH = 2  # v = W (v - P c)
    TAKE_BACK = 3  # of_s = R v, for the next level to subtract
    ADD = 4  # v += P c, less what the level before has taken back
    ENERGY_OF_S = 5  # of_s = each cell's sum of (v - P c)^2
    ENERGY_OF_Y = 6  # of_y likewise
    UPDATE = 7  # the weights, from those two. Each block adds up of_y, with the new weights and without
    NORMALISE = 8  # the factor on all weights, from those sums


class Column(IntEnum):
    STEP = 0
    FIRST_BLOCK = 1
    END_BLOCK = 2
    FIRST_SUM = 3  # the place of its first block among those of all updates. For NORMALISE, their number
    START = 4
    COARSE_START = 5
    AXES = 6
    SHAPE = 7
    EDGES = SHAPE + 2 * MOST_AXES + 1
    COUNT = EDGES + 2 * MOST_AXES


class PyramidArrays(NamedTuple):
    values: Array  # of all the levels
    weights: Array  # this and the two others have an entry for each cell
    of_s: Array
    of_y: Array


class WaveKernel(Protocol):
    def blocks(self, level: Level) -> int:
        """For a step on this level."""

    def bind(self, waves: Sequence[Array], arrays: PyramidArrays, size: int) -> Callable[[], None]:
        """What runs these NumPy tables in turn. `size` is that of the flat vector."""


# Steps that one block, or one set of blocks, takes in turn; and the wave in which it does.
_Task = tuple[int, list[tuple[Step, Level]]]


def _split(levels: Sequence[Level]) -> tuple[Sequence[Level], Sequence[Level]]:
    """The large levels and the small ones. The last is always among those."""
    count = sum(level.points > SMALL for level in levels[:-1])
    return levels[:count], levels[count:]


def applying(levels: Sequence[Level]) -> Iterator[_Task]:
    large, small = _split(levels)
    bottom = len(large) + 2 * bool(large)
    for depth, level in enumerate(large):
        yield depth, [(Step.RESTRICT, level)]
        yield depth + 1, [(Step.WEIGH, level)]
        yield depth + 2, [(Step.TAKE_BACK, level)]
        yield bottom + len(large) - depth, [(Step.ADD, level)]
    down = [(step, level) for level in small[:-1] for step in (Step.RESTRICT, Step.WEIGH, Step.TAKE_BACK)]
    yield bottom, [*down, (Step.WEIGH, small[-1]), *((Step.ADD, level) for level in reversed(small))]


def measuring(levels: Sequence[Level], restrict: Step, energy: Step) -> Iterator[_Task]:
    large, small = _split(levels)
    for depth, level in enumerate(large):
        yield depth, [(restrict, level)]
        yield depth + 1, [(energy, level)]
    yield len(large), [*((restrict, level) for level in small[:-1]), *((energy, level) for level in small)]


def updating(levels: Sequence[Level]) -> Iterator[_Task]:
    """After `measuring` y."""
    large, small = _split(levels)
    for depth, level in enumerate(large):
        yield depth + 2, [(Step.UPDATE, level)]
    yield len(large) + 1, [(Step.UPDATE, level) for level in small]


def tables(tasks: Sequence[_Task], blocks_of: Callable[[Level], int]) -> list[Array]:
    """One for each wave. If the tasks update weights, a last one normalises them."""
    waves: dict[int, list[list[int]]] = defaultdict(list)
    sums = 0
    for wave, steps in tasks:
        rows = waves[wave]
        first = rows[-1][Column.END_BLOCK] if rows else 0
        blocks = blocks_of(steps[0][1]) if len(steps) == 1 else 1
        for step, level in steps:
            rows.append(_row(step, first, first + blocks, sums, level))
            sums += blocks * (step is Step.UPDATE)
    last = [[_row(Step.NORMALISE, 0, 1, sums, level)]] if sums else []
    return [np.array(rows, np.int64) for rows in (*map(waves.get, sorted(waves)), *last)]


def _row(step: Step, first_block: int, end_block: int, first_sum: int, level: Level) -> list[int]:
    axes = len(level.edges)
    padding = [1] * (2 * (MOST_AXES - axes))
    edges = [edge for ends in level.edges for edge in ends]
    place = [level.start, level.coarse_start, axes]
    return [step, first_block, end_block, first_sum, *place, *level.shape, *padding, *edges, *padding]


def sums_of(waves: Sequence[Array]) -> int:
    """The number of blocks that leave sums."""
    return max(int(rows[:, Column.FIRST_SUM].max()) for rows in waves)


class WavePyramids:
    """The pyramids of a fused kernel set. They work in place, always on the same weights."""

    def __init__(self, kernel: WaveKernel, backend: Backend, plan: Plan, weights: Array) -> None:
        xp = backend.xp
        lengths = plan.size + plan.cells, plan.cells, plan.cells
        values, of_s, of_y = (xp.zeros(length, dtype=xp.float32, device=backend.device) for length in lengths)
        self._room = values[: plan.size]
        arrays = PyramidArrays(values, weights, of_s, of_y)

        def program(*tasks_of: Callable[[Sequence[Level]], Iterator[_Task]]) -> Callable[[], None]:
            tasks = [task for levels in plan.pyramids for each in tasks_of for task in each(levels)]
            return kernel.bind(tables(tasks, kernel.blocks), arrays, plan.size)

        self._apply = program(applying)
        self._measure_s = program(lambda levels: measuring(levels, Step.AVERAGE, Step.ENERGY_OF_S))
        self._learn_from_y = program(lambda levels: measuring(levels, Step.RESTRICT, Step.ENERGY_OF_Y), updating)

    def room(self) -> Array:
        return self._room

    def apply(self, values: Array, weights: Array) -> Array:
        self._apply()
        return self._room

    def learn(self, weights: Array, s: Callable[[Array], Array], y: Callable[[Array], Array]) -> Array:
        s(self._room)
        self._measure_s()
        y(self._room)
        self._learn_from_y()
        return weights
