"""The compiled passes of L-BFGS.

They work a tile at a time: the new vectors go into float32 buffers that stay in the cache, and each stored row is then
run against them.
"""

import numpy as np

from ..._types import Array
from ..interface import DIAGONAL_RANGE, LEAST_DIVISOR, OUTWARD
from .blocks import BLOCK, claim, clip, unless, unweighted, weighted
from .compiler import compiled
from .rows import add_products, add_rows, add_two_products
from .simd import add_narrow, add_product, at, from_bits, magnitude_bits
from .standing import slope_along, standing

_TILE = 2048
_ZERO, _ONE, _OUTWARD, _LEAST_DIVISOR = map(np.float32, (0, 1, OUTWARD, LEAST_DIVISOR))
_LEAST, _MOST = np.float32(1 / DIAGONAL_RANGE), np.float32(DIAGONAL_RANGE)


@compiled
def measure_pairs(
    queue: Array,
    lane: int,
    totals: Array,
    x: Array,
    z: Array,
    g: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
    l1: Array,
    diagonal: Array,
    S: Array,
    count: int,
    last_s: Array,
    last_y: Array,
    x_scale: float,
    g_scale: float,
) -> None:
    buffers, capacity = np.empty((4, _TILE), np.float32), len(S)
    steps, changes, free, moving = buffers[0], buffers[1], buffers[2], buffers[3]
    while True:
        block = claim(queue, lane, False)
        if block < 0:
            break
        row = totals[block]
        row[:] = 0.0
        sums, Sq, Sy = row[3:], row[-1 - 2 * capacity :], row[-1 - capacity :]
        slope = sy = penalty = 0.0
        top = magnitude_bits(x.dtype.type(0))
        for start in range(block * BLOCK, min((block + 1) * BLOCK, x.size), _TILE):
            length = min(_TILE, x.size - start)
            for k in range(length):
                i = np.uint64(start + k)
                on_bound, _, q = standing(z[i], g_new[i], at(lower, i), at(upper, i), at(l1, i))
                s = z[i] - x[i]
                y = unless(on_bound & (s == 0), g_new[i] - g[i])
                slope = add_product(slope, slope_along(x[i], z[i], g[i], at(l1, i)), s)
                sy, top = add_product(sy, s, y), max(top, magnitude_bits(q))
                if l1 is not None:
                    penalty = add_product(penalty, at(l1, i), abs(z[i]))
                steps[k], changes[k], free[k] = x_scale * s, g_scale * y, g_scale * q
                moving[k] = unless(on_bound, x_scale * s)
            path = sq = s_last_y = ss = ss_last = yy = yy_last = plain_ss = plain_yy = _ZERO
            for k in range(length):
                i = np.uint64(start + k)
                s_scaled, y_scaled = unweighted(steps[k], at(diagonal, i)), weighted(changes[k], at(diagonal, i))
                path, sq = add_narrow(path, moving[k], free[k]), add_narrow(sq, steps[k], free[k])
                s_last_y = add_narrow(s_last_y, steps[k], last_y[i])
                ss, ss_last = add_narrow(ss, steps[k], s_scaled), add_narrow(ss_last, last_s[i], s_scaled)
                yy, yy_last = add_narrow(yy, changes[k], y_scaled), add_narrow(yy_last, last_y[i], y_scaled)
                plain_ss = add_narrow(plain_ss, steps[k], steps[k])
                plain_yy = add_narrow(plain_yy, changes[k], changes[k])
            for j, part in enumerate((path, sq, s_last_y, ss, ss_last, yy, yy_last, plain_ss, plain_yy)):
                sums[j] += part
            add_two_products(Sq, Sy, S, count, free, changes, start, length)
        row[0], row[1], row[2], row[-1] = slope, sy, penalty, from_bits(top)


@compiled
def _residual_of_tile(
    row: Array,
    start: int,
    length: int,
    buffer: Array,
    last_y: Array,
    r: Array,
    z: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
    l1: Array,
    diagonal: Array,
    q_scale: float,
    Y: Array,
    count: int,
    a: Array,
    last_a: float,
) -> None:
    """Adds to the block's `row` of totals."""
    count = count if count > 1 else 0  # a lone row is the one to skip
    for k in range(length):
        i = np.uint64(start + k)
        buffer[k] = q_scale * standing(z[i], g_new[i], at(lower, i), at(upper, i), at(l1, i))[2]
    add_rows(buffer, Y, count, a, -_ONE, start, length)
    yr, top, coefficient = _ZERO, magnitude_bits(_ZERO), np.float32(last_a)
    for k in range(length):
        i = np.uint64(start + k)
        buffer[k] = value = weighted(buffer[k] - coefficient * last_y[i], at(diagonal, i))
        yr, top = add_narrow(yr, last_y[i], value), max(top, magnitude_bits(value))
    for k in range(length):
        i = np.uint64(start + k)
        if lower is None:
            r[i] = buffer[k]
        else:
            held = standing(z[i], g_new[i], at(lower, i), at(upper, i), at(l1, i))[1]
            r[i] = (-_OUTWARD if z[i] == at(upper, i) else _OUTWARD) if held else buffer[k]
    add_products(row[-1 - len(Y) :], Y, count, buffer, start, length)
    row[0] += yr
    row[-1] = np.maximum(row[-1], from_bits(top))


@compiled
def residual(
    queue: Array,
    lane: int,
    totals: Array,
    z: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
    l1: Array,
    diagonal: Array,
    q_scale: float,
    Y: Array,
    count: int,
    skip: int,
    a: Array,
    last_a: float,
    last_y: Array,
    r: Array,
) -> None:
    buffer = np.empty(_TILE, np.float32)
    while True:
        block = claim(queue, lane, False)
        if block < 0:
            break
        row = totals[block]
        row[:] = 0.0
        for start in range(block * BLOCK, min((block + 1) * BLOCK, z.size), _TILE):
            length = min(_TILE, z.size - start)
            given = z, g_new, lower, upper, l1, diagonal, q_scale, Y, count, a, last_a
            _residual_of_tile(row, start, length, buffer, last_y, r, *given)


@compiled
def _learn(diagonal: Array, i: int, s: float, y: float, shrink: float, stretch: float) -> None:
    if diagonal is not None:
        old = diagonal[i]
        divisor = _ONE - (shrink * s) * (s / old) + (stretch * y) * (y * old)
        diagonal[i] = clip(old / (divisor if divisor > _LEAST_DIVISOR else _LEAST_DIVISOR), _LEAST, _MOST)


@compiled
def store_pair(
    queue: Array,
    lane: int,
    totals: Array,
    z: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
    l1: Array,
    diagonal: Array,
    q_scale: float,
    Y: Array,
    count: int,
    skip: int,
    a: Array,
    last_a: float,
    last_y: Array,
    last_s: Array,
    x: Array,
    g: Array,
    x_scale: float,
    g_scale: float,
    s_mix: float,
    y_mix: float,
    shrink: float,
    stretch: float,
    new_s: Array,
    new_y: Array,
) -> None:
    buffers = np.empty((3, _TILE), np.float32)
    steps, changes, buffer = buffers[0], buffers[1], buffers[2]
    while True:
        block = claim(queue, lane, False)
        if block < 0:
            break
        row = totals[block]
        row[:] = 0.0
        for start in range(block * BLOCK, min((block + 1) * BLOCK, z.size), _TILE):
            length = min(_TILE, z.size - start)
            for k in range(length):
                i = np.uint64(start + k)
                stayed = standing(z[i], g_new[i], at(lower, i), at(upper, i), at(l1, i))[0] & (z[i] == x[i])
                steps[k] = np.float32(x_scale * (z[i] - x[i])) - np.float32(s_mix) * last_s[i]
                changes[k] = np.float32(g_scale * unless(stayed, g_new[i] - g[i])) - np.float32(y_mix) * last_y[i]
            ss = yy = spread = _ZERO
            for k in range(length):  # a loop of its own, since with one pair the new one overwrites the last
                i, s, y = np.uint64(start + k), steps[k], changes[k]
                _learn(diagonal, i, s, y, np.float32(shrink), np.float32(stretch))
                ss, yy = (
                    add_narrow(ss, s, unweighted(s, at(diagonal, i))),
                    add_narrow(yy, y, weighted(y, at(diagonal, i))),
                )
                spread, new_s[i], new_y[i] = add_narrow(spread, abs(s), abs(y)), s, y
            for j, part in enumerate((ss, yy, spread), 1):
                row[j] += part
            given = z, g_new, lower, upper, l1, diagonal, q_scale, Y, count, a, last_a
            _residual_of_tile(row, start, length, buffer, new_y, x, *given)


@compiled
def adopt_residual(
    queue: Array,
    lane: int,
    totals: Array,
    r: Array,
    Cr: Array,
    Cy: Array,
    scale: float,
    Y: Array,
    count: int,
    last_y: Array,
) -> None:
    buffer = np.empty(_TILE, np.float32)
    while True:
        block = claim(queue, lane, False)
        if block < 0:
            break
        row = totals[block]
        row[:] = 0.0
        for start in range(block * BLOCK, min((block + 1) * BLOCK, r.size), _TILE):
            length = min(_TILE, r.size - start)
            wr, yy, top = _ZERO, _ZERO, magnitude_bits(_ZERO)
            for k in range(length):
                i = np.uint64(start + k)
                value = np.float32(scale * Cr[i])
                wr, top = add_narrow(wr, np.float32(r[i]), value), max(top, magnitude_bits(value))
                r[i] = buffer[k] = value
                if Cy is not None:
                    yy = add_narrow(yy, last_y[i], np.float32(scale * Cy[i]))
            add_products(row[2:], Y, count, buffer, start, length)
            row[0] += wr
            row[1] += yy
            row[-1] = np.maximum(row[-1], from_bits(top))


@compiled
def _same_side(z: float, x: float, g: float, l1: float | None) -> Array:
    if l1 is None:
        return z
    side = -g if (x == 0) & (abs(g) > l1) else x
    return z if ((side > 0) & (z > 0)) | ((side < 0) & (z < 0)) | (l1 == 0) else _ZERO


@compiled
def _within(z: float, lower: float | None, upper: float) -> float:
    if lower is None:
        return z
    return clip(z, lower, upper)


@compiled
def step_pairs(
    queue: Array,
    lane: int,
    x: Array,
    r: Array,
    S: Array,
    count: int,
    b: Array,
    step: float,
    lower: Array,
    upper: Array,
    l1: Array,
    g: Array,
    streaming: bool,
) -> None:
    buffer = np.empty(_TILE, np.float32)
    while True:
        block = claim(queue, lane, False)
        if block < 0:
            break
        for start in range(block * BLOCK, min((block + 1) * BLOCK, x.size), _TILE):
            length = min(_TILE, x.size - start)
            for k in range(length):
                buffer[k] = r[np.uint64(start + k)]
            add_rows(buffer, S, count, b, _ONE, start, length)
            for k in range(length):
                i = np.uint64(start + k)
                r[i] = _within(
                    _same_side(x[i] - step * buffer[k], x[i], at(g, i), at(l1, i)), at(lower, i), at(upper, i)
                )
