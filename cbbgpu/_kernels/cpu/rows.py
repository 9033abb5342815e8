"""The stored rows against one tile of a vector, five at a time: one stream alone cannot keep the memory busy."""

from typing import Any

import numpy as np

from ..._types import Array
from .compiler import inner
from .simd import add_narrow

_ZERO: Any = np.float32(0)


@inner
def _five(rows: Array, j: int, i: int) -> tuple[float, ...]:
    return rows[j, i], rows[j + 1, i], rows[j + 2, i], rows[j + 3, i], rows[j + 4, i]


@inner
def _with_products(sums: tuple[float, ...], five: tuple[float, ...], value: float) -> tuple[float, ...]:
    return (
        add_narrow(sums[0], five[0], value),
        add_narrow(sums[1], five[1], value),
        add_narrow(sums[2], five[2], value),
        add_narrow(sums[3], five[3], value),
        add_narrow(sums[4], five[4], value),
    )


@inner
def add_rows(tile: Array, rows: Array, count: int, coefficients: Array, sign: float, start: int, length: int) -> None:
    for j in range(0, count - 4, 5):
        a = coefficients[j]
        b = coefficients[j + 1]
        c = coefficients[j + 2]
        d = coefficients[j + 3]
        e = coefficients[j + 4]
        for k in range(length):
            five = _five(rows, j, np.uint64(start + k))
            tile[k] += sign * (a * five[0] + b * five[1] + c * five[2] + d * five[3] + e * five[4])
    for j in range(count - count % 5, count):
        a = sign * coefficients[j]
        for k in range(length if a else 0):
            tile[k] += a * rows[j, np.uint64(start + k)]


@inner
def add_products(totals: Array, column: int, rows: Array, count: int, tile: Array, start: int, length: int) -> None:
    """Of the first `count` rows with the tile. Row j's goes into `totals[column + j]`."""
    for j in range(0, count - 4, 5):
        sums: tuple[float, ...] = (_ZERO, _ZERO, _ZERO, _ZERO, _ZERO)
        for k in range(length):
            sums = _with_products(sums, _five(rows, j, np.uint64(start + k)), tile[k])
        for offset in range(5):
            totals[column + j + offset] += sums[offset]
    _add_last_products(totals, column, rows, count, tile, start, length)


@inner
def _add_last_products(
    totals: Array, column: int, rows: Array, count: int, tile: Array, start: int, length: int
) -> None:
    for j in range(count - count % 5, count):
        part = _ZERO
        for k in range(length):
            part = add_narrow(part, rows[j, np.uint64(start + k)], tile[k])
        totals[column + j] += part


@inner
def add_two_products(
    totals: Array, column: int, rows: Array, count: int, u: Array, v: Array, start: int, length: int
) -> None:
    """The same with two tiles. The products with v follow those of all the rows with u."""
    v_column = column + rows.shape[0]
    for j in range(0, count - 4, 5):
        u_sums: tuple[float, ...] = (_ZERO, _ZERO, _ZERO, _ZERO, _ZERO)
        v_sums = u_sums
        for k in range(length):
            five = _five(rows, j, np.uint64(start + k))
            u_sums = _with_products(u_sums, five, u[k])
            v_sums = _with_products(v_sums, five, v[k])
        for offset in range(5):
            totals[column + j + offset] += u_sums[offset]
            totals[v_column + j + offset] += v_sums[offset]
    _add_last_products(totals, column, rows, count, u, start, length)
    _add_last_products(totals, v_column, rows, count, v, start, length)
