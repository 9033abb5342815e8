"""The stored rows against one tile of a vector, five at a time: one stream alone cannot keep the memory busy."""

from typing import Any

import numpy as np

from ..._types import Array
from .compiler import compiled
from .simd import add_narrow

_ZERO: Any = np.float32(0)


@compiled
def _five(rows: Array, j: int, i: int) -> tuple[float, ...]:
    return rows[j, i], rows[j + 1, i], rows[j + 2, i], rows[j + 3, i], rows[j + 4, i]


@compiled
def _with_products(sums: tuple[float, ...], five: tuple[float, ...], value: float) -> tuple[float, ...]:
    return (
        add_narrow(sums[0], five[0], value),
        add_narrow(sums[1], five[1], value),
        add_narrow(sums[2], five[2], value),
        add_narrow(sums[3], five[3], value),
        add_narrow(sums[4], five[4], value),
    )


@compiled
def add_rows(tile: Array, rows: Array, count: int, coefficients: Array, sign: float, start: int, length: int) -> None:
    for j in range(0, count - 4, 5):
        a, b, c, d, e = coefficients[j : j + 5]
        for k in range(length):
            five = _five(rows, j, np.uint64(start + k))
            tile[k] += sign * (a * five[0] + b * five[1] + c * five[2] + d * five[3] + e * five[4])
    for j in range(count - count % 5, count):
        a = sign * coefficients[j]
        for k in range(length if a else 0):
            tile[k] += a * rows[j, np.uint64(start + k)]


@compiled
def add_products(totals: Array, rows: Array, count: int, tile: Array, start: int, length: int) -> None:
    for j in range(0, count - 4, 5):
        sums: tuple[float, ...] = (_ZERO, _ZERO, _ZERO, _ZERO, _ZERO)
        for k in range(length):
            sums = _with_products(sums, _five(rows, j, np.uint64(start + k)), tile[k])
        for offset in range(5):
            totals[j + offset] += sums[offset]
    for j in range(count - count % 5, count):
        part = _ZERO
        for k in range(length):
            part = add_narrow(part, rows[j, np.uint64(start + k)], tile[k])
        totals[j] += part


@compiled
def add_two_products(
    with_u: Array, with_v: Array, rows: Array, count: int, u: Array, v: Array, start: int, length: int
) -> None:
    for j in range(0, count - 4, 5):
        u_sums: tuple[float, ...] = (_ZERO, _ZERO, _ZERO, _ZERO, _ZERO)
        v_sums = u_sums
        for k in range(length):
            five = _five(rows, j, np.uint64(start + k))
            u_sums, v_sums = _with_products(u_sums, five, u[k]), _with_products(v_sums, five, v[k])
        for offset in range(5):
            with_u[j + offset] += u_sums[offset]
            with_v[j + offset] += v_sums[offset]
    rest = count - count % 5
    add_products(with_u[rest:], rows[rest:], count - rest, u, start, length)
    add_products(with_v[rest:], rows[rest:], count - rest, v, start, length)
