"""Objectives as one threaded, vectorised pass each."""

import numpy as np

from .._types import Array
from .._vectors.kernels import typed
from .._vectors.simd import add_product
from .._vectors.threads import BLOCK, compiled, count_blocks, run_blocks

# Each band of rows works out the row above it again, so bands should not be thin.
_LEAST_BAND = 16


def rosenbrock(x: Array, out: Array) -> float:
    parts = np.empty(count_blocks(x.size))
    run_blocks(_rosenbrock, parts.size, x.size, parts, x.reshape(-1), out.reshape(-1))
    return float(parts.sum())


def denoise(u: Array, out: Array, noisy: Array, weight: float, smoothing: float) -> float:
    rows, columns = u.shape[-2:]
    band = max(_LEAST_BAND, BLOCK // columns)
    parts = np.empty(-(-(u.size // columns) // band))
    images = (image.reshape(-1, columns) for image in (u, noisy, out))
    scalars = typed(u.dtype.type, weight, smoothing * smoothing)
    run_blocks(_denoise, parts.size, u.size, parts, band, rows, *images, *scalars)
    return float(parts.sum())


@compiled
def _rosenbrock(first: int, last: int, parts: Array, x: Array, out: Array) -> None:
    real = x.dtype.type
    for block in range(first, last):
        point, g = x[block * BLOCK : (block + 1) * BLOCK], out[block * BLOCK : (block + 1) * BLOCK]
        valleys = offsets = 0.0
        for i in range(point.size // 2):
            a = point[2 * i]
            valley, offset = point[2 * i + 1] - a * a, real(1) - a
            g[2 * i], g[2 * i + 1] = real(-400) * a * valley - real(2) * offset, real(200) * valley
            valleys, offsets = add_product(valleys, valley, valley), add_product(offsets, offset, offset)
        if point.size % 2:
            offset = real(1) - point[-1]
            g[-1], offsets = real(-2) * offset, add_product(offsets, offset, offset)
        parts[block] = 100 * valleys + offsets


@compiled
def _fluxes(row: Array, below: Array, weight: float, floor: float, down: Array, across: Array) -> float:
    """Fills the derivatives of a row's variation by its differences, and returns the variation."""
    variation, last, right = 0.0, row.size - 1, row[1:]
    for j in range(last):
        d, a = below[j] - row[j], right[j] - row[j]
        length = np.sqrt(d * d + a * a + floor)
        scale = weight / length
        down[j], across[j] = scale * d, scale * a
        variation = add_product(variation, weight, length)
    d = below[last] - row[last]
    length = np.sqrt(d * d + floor)
    down[last], across[last] = weight / length * d, 0
    return add_product(variation, weight, length)


@compiled
def _denoise(
    first: int,
    last: int,
    parts: Array,
    band: int,
    rows: int,
    u: Array,
    noisy: Array,
    out: Array,
    weight: float,
    floor: float,
) -> None:
    columns = u.shape[1]
    above, down, left = np.zeros(columns, u.dtype), np.zeros(columns, u.dtype), np.zeros(columns + 1, u.dtype)
    across = left[1:]
    if first * band % rows:
        _fluxes(u[first * band - 1], u[first * band], weight, floor, above, across)
    for block in range(first, last):
        variation = misfit = 0.0
        for i in range(block * band, min((block + 1) * band, u.shape[0])):
            row, data, g = u[i], noisy[i], out[i]
            # A plane's last row has no flux downwards, which is also right for the next plane's first.
            variation += _fluxes(row, u[i + 1] if (i + 1) % rows else row, weight, floor, down, across)
            for j in range(columns):
                residual = row[j] - data[j]
                g[j] = residual - (down[j] - above[j]) - (across[j] - left[j])
                misfit = add_product(misfit, residual, residual)
            above, down = down, above
        parts[block] = 0.5 * misfit + variation
