"""A pyramid's stencils, on one *tile*: some cells of one row, with all their points.

The rows around the tile are first combined into a line, which is then filtered along its length. The row is the last
grid axis with the channels after it. If those are many, the row is the channels alone, as one point.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ..pyramid.levels import Edge
from ..pyramid.waves import Column
from .compiler import inner

LINE = 2048  # the most values of a tile
PADDED_LINE = 2 * LINE  # with a cell more at each end
MOST_TAPS = 4**4 + 1
_FEW_CHANNELS = 32
_SHAPE, _EDGES, _AXES = int(Column.SHAPE), int(Column.EDGES), int(Column.AXES)
_PERIODIC, _FREE = int(Edge.PERIODIC), int(Edge.FREE)
_SCALE = 1 / (4 * math.sqrt(2))
_ZERO: Any = np.float32(0)
_TWO: Any = np.float32(2)
_THREE: Any = np.float32(3)

# The filters across rows.
RESTRICTING, AVERAGING, PROLONGING, SMOOTHING = range(4)


class Rows(NamedTuple):
    """How a level is cut into tiles."""

    outer: int  # the number of axes before the row
    length: int  # the points of a row
    channels: int  # of each point
    before: int  # what lies beyond its ends
    after: int
    cells_each: int  # in a tile
    channels_each: int
    tiles_each: int  # in a row
    tiles: int
    scale: Any  # of R


class Tile(NamedTuple):
    row: int  # among the next level's
    first: int  # cell
    cells: int
    channel: int  # the first
    width: int  # its channels


class Taps(NamedTuple):
    """Rows by their numbers, and a factor on each. There is an even number of them."""

    rows: Array
    factors: Array


@inner
def halved(length: int, axis: int) -> int:
    return (length + 1) // 2 if axis % 2 else length


@inner
def rows_of(step: Array) -> Rows:
    last = 2 * step[_AXES]
    channels = step[_SHAPE + last]
    is_wide = channels > _FEW_CHANNELS
    outer = last if is_wide else last - 1
    length = 1 if is_wide else step[_SHAPE + last - 1]
    before = _FREE if is_wide else step[_EDGES + last - 2]
    after = _FREE if is_wide else step[_EDGES + last - 1]
    channels_each = LINE // 2 if is_wide else channels
    cells_each = LINE // 2 // channels_each
    tiles_each = -(-channels // channels_each) if is_wide else -(-halved(length, 1) // cells_each)
    tiles = tiles_each
    scale = _SCALE if length > 1 else 0.25
    for axis in range(outer):
        tiles *= halved(step[_SHAPE + axis], axis)
        scale *= 1.0 if axis % 2 == 0 else _SCALE if step[_SHAPE + axis] > 1 else 0.25
    return Rows(outer, length, channels, before, after, cells_each, channels_each, tiles_each, tiles, np.float32(scale))


@inner
def tile_of(rows: Rows, number: int) -> Tile:
    row = number // rows.tiles_each
    place = number - row * rows.tiles_each
    first = 0 if rows.channels > _FEW_CHANNELS else place * rows.cells_each
    channel = place * rows.channels_each if rows.channels > _FEW_CHANNELS else 0
    cells = halved(rows.length, 1) - first
    width = rows.channels - channel
    cells = cells if cells < rows.cells_each else rows.cells_each
    return Tile(row, first, cells, channel, width if width < rows.channels_each else rows.channels_each)


@inner
def _beyond(index: int, length: int, before: int, after: int) -> tuple[int, int]:
    """The point that stands for this one, and its sign."""
    if index < 0:
        return (length - 1, 1) if before == _PERIODIC else (0, before)
    if index >= length:
        return (0, 1) if after == _PERIODIC else (length - 1, after)
    return index, 1


@inner
def _tap(kind: int, k: int, cell: int, child: int, length: int, before: int, after: int) -> tuple[int, int]:
    """The k-th of up to four along one axis: its index, and its factor, which may be 0."""
    cells = (length + 1) // 2
    is_lone = 2 * cell + 1 == length
    factor = 0 if k == 3 else 2 if k == 1 else 1
    if kind == SMOOTHING:
        return _beyond(cell + k - 1, cells, _FREE, _FREE)[0], factor
    if kind == PROLONGING:
        index, sign = _beyond(cell + k - 1, cells, before, after)
        return index, sign * (factor if is_lone else 3 if k == 1 else 1 if k == 2 * child else 0)
    index, sign = _beyond(2 * cell + k - 1, length, before, after)
    if is_lone:
        return index, sign * factor * (2 if kind == AVERAGING and length > 1 else 1)
    return index, sign * (3 if k == 1 or k == 2 else 1)


@inner
def find_taps(taps: Taps, step: Array, rows: Rows, row: int, kind: int, children: int) -> tuple[int, int]:
    """Their number; and the row of points that has a bit of `children` for each grid axis, or -1 if there is none."""
    count = 1
    taps.rows[0] = 0
    taps.factors[0] = 1
    own_row = 0
    fine_stride = coarse_stride = 1
    for axis in range(rows.outer - 1, -1, -1):
        length = step[_SHAPE + axis]
        if length == 1 and axis % 2 == 0:
            continue
        cells = halved(length, axis)
        cell = row % cells
        row //= cells
        stride = fine_stride if kind <= AVERAGING else coarse_stride
        if axis % 2 == 0:
            own_row += cell * fine_stride
            for j in range(count):
                taps.rows[j] += cell * stride
        else:
            child = children >> (axis // 2) & 1
            if 2 * cell + child >= length:
                return 0, -1
            own_row += (2 * cell + child) * fine_stride
            earlier = count
            edges = _EDGES + axis - 1
            for k in (0, 2, 3, 1):  # the last is never 0, and takes the place of the earlier taps
                index, factor = _tap(kind, k, cell, child, length, step[edges], step[edges + 1])
                for j in range(earlier if factor else 0):
                    place = j if k == 1 else count + j
                    taps.rows[place] = taps.rows[j] + index * stride
                    taps.factors[place] = taps.factors[j] * factor
                count += earlier if factor and k != 1 else 0
        fine_stride *= length
        coarse_stride *= cells
    taps.rows[count] = taps.rows[0]
    taps.factors[count] = 0
    return count + count % 2, own_row


@inner
def combine(line: Array, source: Array, start: int, taps: Taps, count: int, rows: Rows, tile: Tile, kind: int) -> None:
    """The tile's part of the rows, with a point more at each end. `start` is where their level starts."""
    is_fine = kind <= AVERAGING
    length = rows.length if is_fine else halved(rows.length, 1)
    first = (2 * tile.first if is_fine else tile.first) - 1
    stop = first + 2 + (2 * tile.cells if is_fine else tile.cells)
    stop = stop if stop <= length else length + 1
    before = _FREE if kind == SMOOTHING else rows.before
    after = _FREE if kind == SMOOTHING else rows.after
    point = first
    while point < stop:  # at most three stretches: before the row, within it, and after it
        index, sign = _beyond(point, length, before, after)
        points = 1 if point < 0 or point >= length else (stop if stop < length else length) - point
        place = np.uint64((point - first) * tile.width)
        origin = start + index * rows.channels + tile.channel
        for j in range(0, count, 2):
            one = np.uint64(origin + taps.rows[j] * length * rows.channels)
            other = np.uint64(origin + taps.rows[j + 1] * length * rows.channels)
            a = np.float32(sign) * taps.factors[j]
            b = np.float32(sign) * taps.factors[j + 1]
            for i in range(np.uint64(points * tile.width)):
                line[place + i] = (line[place + i] if j else _ZERO) + (a * source[one + i] + b * source[other + i])
        point += points


@inner
def _ends_alone(rows: Rows, tile: Tile) -> int:
    """1 if the tile's last cell has one point."""
    return 1 if 2 * (tile.first + tile.cells) > rows.length else 0


@inner
def restrict(out: Array, start: int, line: Array, rows: Rows, tile: Tile, kind: int) -> None:
    whole = tile.cells - _ends_alone(rows, tile)
    width = np.uint64(tile.width)
    place = np.uint64(start)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for j in range(np.uint64(whole if tile.width == 1 else 0)):  # a loop of its own, which is vectorised
        i = two * j
        out[place + j] = rows.scale * (line[i] + line[i + three] + _THREE * (line[i + one] + line[i + two]))
    for channel in range(np.uint64(0 if tile.width == 1 else tile.width)):
        for j in range(np.uint64(whole)):
            i = two * j * width + channel
            inner_two = line[i + width] + line[i + two * width]
            out[place + j * width + channel] = rows.scale * (line[i] + line[i + three * width] + _THREE * inner_two)
    scale = rows.scale * _TWO if kind == AVERAGING and rows.length > 1 else rows.scale
    for channel in range(np.uint64(tile.width * _ends_alone(rows, tile))):
        i = two * np.uint64(whole) * width + channel
        value = line[i] + line[i + two * width] + _TWO * line[i + width]
        out[place + np.uint64(whole) * width + channel] = scale * value


@inner
def spread(out: Array, line: Array, rows: Rows, tile: Tile, own: float, other: float, scale: float) -> None:
    """Each point takes `own` times its cell's value and `other` times the nearer neighbour's. P has 3 and 1."""
    width = np.uint64(tile.width)
    one, two = np.uint64(1), np.uint64(2)
    own *= scale
    other *= scale
    for j in range(np.uint64(tile.cells if tile.width == 1 else 0)):
        out[two * j] = own * line[j + one] + other * line[j]
        out[two * j + one] = own * line[j + one] + other * line[j + two]
    for channel in range(np.uint64(0 if tile.width == 1 else tile.width)):
        for j in range(np.uint64(tile.cells)):
            i = j * width + channel
            out[i + j * width] = own * line[i + width] + other * line[i]
            out[i + j * width + width] = own * line[i + width] + other * line[i + two * width]
    last = np.uint64(tile.cells - 1) * width
    for channel in range(np.uint64(tile.width * _ends_alone(rows, tile))):
        i = last + channel
        out[i + last] = (own - other) * line[i + width] + other * (line[i] + line[i + two * width])


@inner
def pool(out: Array, start: int, line: Array, tile: Tile) -> None:
    width = np.uint64(tile.width)
    place = np.uint64(start)
    one, two = np.uint64(1), np.uint64(2)
    for j in range(np.uint64(tile.cells if tile.width == 1 else 0)):
        out[place + j] = line[two * j] + line[two * j + one]
    for channel in range(np.uint64(0 if tile.width == 1 else tile.width)):
        for j in range(np.uint64(tile.cells)):
            i = two * j * width + channel
            out[place + j * width + channel] = line[i] + line[i + width]


@inner
def values_of(rows: Rows, tile: Tile) -> int:
    """How many the tile has in one row of points."""
    return (2 * tile.cells - _ends_alone(rows, tile)) * tile.width


@inner
def fine_place(rows: Rows, tile: Tile, row: int) -> int:
    return (row * rows.length + 2 * tile.first) * rows.channels + tile.channel


@inner
def coarse_place(rows: Rows, tile: Tile) -> int:
    return (tile.row * halved(rows.length, 1) + tile.first) * rows.channels + tile.channel
