"""The compiled steps of the pyramids, and their waves on all threads."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._types import Array
from ..pyramid.levels import MOST_CHANGE, WEIGHT_RANGE, Level
from ..pyramid.waves import Column, PyramidArrays, Step, sums_of
from .compiler import entry, inner
from .openmp import Team
from .simd import add_product, scratch
from .stencils import (
    AVERAGING,
    LINE,
    MOST_TAPS,
    PADDED_LINE,
    PROLONGING,
    RESTRICTING,
    SMOOTHING,
    Rows,
    Taps,
    Tile,
    coarse_place,
    combine,
    find_taps,
    fine_place,
    pool,
    restrict,
    rows_of,
    spread,
    tile_of,
    values_of,
)
from .threads import Job
from .tiles import BLOCK, Work, tiles

_STEP, _FIRST_BLOCK, _END_BLOCK, _FIRST_SUM, _START, _COARSE_START = map(int, list(Column)[:6])
_RESTRICT, _AVERAGE, _WEIGH, _TAKE_BACK, _ADD, _ENERGY_OF_S, _ENERGY_OF_Y, _UPDATE, _NORMALISE = map(int, Step)
_NUMBERS: Any = np.array([0, 1, 2, 3, np.inf, MOST_CHANGE, WEIGHT_RANGE], np.float32)
_ZERO, _ONE, _TWO, _THREE, _INFINITY, _MOST_CHANGE, _WEIGHT_RANGE = _NUMBERS


class CpuWaves:
    def __init__(self, team: Callable[[], Team | None]) -> None:
        self._team = team

    def blocks(self, level: Level) -> int:
        """Whatever the number of threads, which fixes the order of the sums."""
        return math.ceil(level.points / BLOCK)

    def bind(self, waves: Sequence[Array], arrays: PyramidArrays, size: int) -> Callable[[], None]:
        sums = np.zeros((sums_of(waves), 2))
        jobs = [(Job(int(steps[-1, _END_BLOCK]), 0, 1, BLOCK), (steps, *arrays, sums, size)) for steps in waves]

        def run() -> None:
            for job, args in jobs:
                job.run(wave, args, team=self._team())

        return run


@inner
def _within(value: float, factor: float) -> float:
    value = value if value > _ONE / factor else _ONE / factor
    return value if value < factor else factor


@inner
def _restrict(step: Array, rows: Rows, tile: Tile, taps: Taps, arrays: PyramidArrays, size: int) -> None:
    line = scratch(_ZERO, PADDED_LINE)
    kind = AVERAGING if step[_STEP] == _AVERAGE else RESTRICTING
    count, _ = find_taps(taps, step, rows, tile.row, kind, 0)
    combine(line, arrays.values, step[_START], taps, count, rows, tile, kind)
    place = step[_COARSE_START] + coarse_place(rows, tile)
    is_back = step[_STEP] == _TAKE_BACK
    restrict(arrays.of_s if is_back else arrays.values, place - size if is_back else place, line, rows, tile, kind)


@inner
def _prolong(step: Array, rows: Rows, tile: Tile, taps: Taps, arrays: PyramidArrays, size: int) -> None:
    """The steps that take P c, a row of points at a time."""
    values, weights, of_s, of_y = arrays
    line = scratch(_ZERO, PADDED_LINE)
    smooth = scratch(_ZERO, LINE)
    by_point = scratch(_ZERO, LINE)  # the weights, or the squares so far
    action = step[_STEP]
    cell = step[_COARSE_START] - size + coarse_place(rows, tile)
    length = np.uint64(values_of(rows, tile))
    for i in range(np.uint64(0 if action == _ADD else (2 * tile.cells + 2) * tile.width)):
        line[i] = _ZERO
    for i in range(np.uint64(tile.cells * tile.width if action == _WEIGH else 0)):
        line[np.uint64(tile.width) + i] = weights[np.uint64(cell) + i]
    if action != _ADD:
        spread(by_point, line, rows, tile, _ONE, _ZERO, weights[weights.size - 1])
    for children in range(1 << rows.outer // 2):
        count, row = find_taps(taps, step, rows, tile.row, PROLONGING, children)
        if row < 0:
            continue
        combine(line, values, step[_COARSE_START], taps, count, rows, tile, PROLONGING)
        spread(smooth, line, rows, tile, _THREE, _ONE, rows.scale)
        start = np.uint64(step[_START] + fine_place(rows, tile, row))
        if action == _WEIGH:
            for i in range(length):
                values[start + i] = by_point[i] * (values[start + i] - smooth[i])
        elif action != _ADD:
            for i in range(length):
                band = values[start + i] - smooth[i]
                by_point[i] += band * band
        elif step[_START] < size:
            for i in range(length):
                values[start + i] += smooth[i]
        else:
            for i in range(length):
                values[start + i] += smooth[i] - of_s[start - np.uint64(size) + i]
    if action >= _ENERGY_OF_S:
        pool(of_s if action == _ENERGY_OF_S else of_y, cell, by_point, tile)


@inner
def _update(step: Array, rows: Rows, tile: Tile, taps: Taps, arrays: PyramidArrays, size: int) -> tuple[float, float]:
    """Returns the sums of the energies of y, without the new weights and with them."""
    _, weights, of_s, of_y = arrays
    s_line = scratch(_ZERO, PADDED_LINE)
    y_line = scratch(_ZERO, PADDED_LINE)
    count, _row = find_taps(taps, step, rows, tile.row, SMOOTHING, 0)
    first = step[_COARSE_START] - size
    combine(s_line, of_s, first, taps, count, rows, tile, SMOOTHING)
    combine(y_line, of_y, first, taps, count, rows, tile, SMOOTHING)
    cell = np.uint64(first + coarse_place(rows, tile))
    width = np.uint64(tile.width)
    for i in range(np.uint64(tile.cells * tile.width)):
        s_root = np.sqrt(s_line[i] + s_line[i + width + width] + _TWO * s_line[i + width])
        y_root = np.sqrt(y_line[i] + y_line[i + width + width] + _TWO * y_line[i + width])
        old = weights[cell + i]
        factor = _within(np.sqrt(s_root / y_root / old), _MOST_CHANGE)
        is_known = (s_root > 0) & (y_root > 0) & (s_root + y_root < _INFINITY)
        weights[cell + i] = _within(old * factor, _WEIGHT_RANGE) if is_known else old
    plain = weighted = 0.0
    for i in range(np.uint64(tile.cells * tile.width)):
        plain = add_product(plain, of_y[cell + i], 1.0)
        weighted = add_product(weighted, of_y[cell + i], weights[cell + i])
    return plain, weighted


@inner
def _normalise(weights: Array, sums: Array) -> None:
    plain = weighted = 0.0
    for block in range(sums.shape[0]):
        plain += sums[block, 0]
        weighted += sums[block, 1]
    factor = np.float32(plain / weighted)
    if 0 < factor < _INFINITY:
        weights[weights.size - 1] = factor


@entry
def wave(
    work: Work, steps: Array, values: Array, weights: Array, of_s: Array, of_y: Array, sums: Array, size: int
) -> None:
    arrays = PyramidArrays(values, weights, of_s, of_y)
    taps = Taps(scratch(size, MOST_TAPS), scratch(_ZERO, MOST_TAPS))
    for block, _start, _stop in tiles(work, 1, False):
        for number in range(steps.shape[0]):
            step = steps[number]
            if not step[_FIRST_BLOCK] <= block < step[_END_BLOCK]:
                continue
            action = step[_STEP]
            if action == _NORMALISE:
                _normalise(weights, sums)
                continue
            rows = rows_of(step)
            own = block - step[_FIRST_BLOCK]
            blocks = step[_END_BLOCK] - step[_FIRST_BLOCK]
            plain = weighted = 0.0
            for index in range(rows.tiles * own // blocks, rows.tiles * (own + 1) // blocks):
                tile = tile_of(rows, index)
                if action == _UPDATE:
                    more_plain, more_weighted = _update(step, rows, tile, taps, arrays, size)
                    plain += more_plain
                    weighted += more_weighted
                elif action <= _AVERAGE or action == _TAKE_BACK:
                    _restrict(step, rows, tile, taps, arrays, size)
                else:
                    _prolong(step, rows, tile, taps, arrays, size)
            if action == _UPDATE:
                sums[step[_FIRST_SUM] + own, 0] = plain
                sums[step[_FIRST_SUM] + own, 1] = weighted
