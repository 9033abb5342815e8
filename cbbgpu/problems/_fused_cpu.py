"""Objectives as one threaded, vectorised pass each."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._kernels.cpu.compiler import entry, inner
from .._kernels.cpu.simd import add_product
from .._kernels.cpu.threads import Job
from .._kernels.cpu.tiles import BLOCK, Work, tiles
from .._types import Array

_entry_with_arrays = partial(entry, allocates=True)


def rosenbrock(x: Array, out: Array) -> float:
    return _total(Job(x.size, 1), _rosenbrock, x.reshape(-1), out.reshape(-1))


def denoise(u: Array, out: Array, noisy: Array, weight: float, smoothing: float) -> float:
    rows, columns = u.shape[-2:]
    real = u.dtype.type
    images = (image.reshape(-1, columns) for image in (u, noisy, out))
    with np.errstate(over="ignore"):
        scalars = real(weight), real(smoothing * smoothing)
    return _total(_in_bands(u.size // columns, columns), _denoise, rows, *images, *scalars)


def pde(u: Array, out: Array, source: Array, reaction: float) -> float:
    return _total(_in_bands(*u.shape), _pde, u, source, out, u.dtype.type(reaction))


def _in_bands(rows: int, columns: int) -> Job:
    return Job(rows, 1, block_length=max(1, BLOCK // columns), elements_each=columns)


def _total(job: Job, kernel: Callable[..., None], *args: Any) -> float:
    job.run(kernel, args)
    return float(job.totals.sum())


@inner
def _pde_point(here: float, up: float, down: float, left: float, right: float, source: float, reaction: float) -> Any:
    """The gradient, and the energy of the point with its edges below and to the right."""
    square = here * here
    half = np.float32(0.5)
    below = down - here
    across = right - here
    energy = half * (reaction * square * (np.float32(1) + half * square) + below * below + across * across)
    g = reaction * (here + here * square) - source - (below - (here - up)) - (across - (here - left))
    return g, energy - source * here


@_entry_with_arrays
def _pde(work: Work, u: Array, source: Array, out: Array, reaction: float) -> None:
    rows, columns = u.shape
    zero = u.dtype.type(0)
    outside = np.zeros(columns, u.dtype)
    for block, start, stop in tiles(work, work.block_length, False):
        f = 0.0
        for i in range(start, stop):
            row = u[i]
            data = source[i]
            g = out[i]
            up = u[i - 1] if i else outside
            down = u[i + 1] if i + 1 < rows else outside
            for k in range(columns - 2):
                j = np.uint64(k + 1)
                before = np.uint64(k)
                after = np.uint64(k + 2)
                g[j], energy = _pde_point(row[j], up[j], down[j], row[before], row[after], data[j], reaction)
                f = add_product(f, energy, 1.0)
            for end in range(0, columns, max(1, columns - 1)):
                left = row[end - 1] if end else zero
                right = row[end + 1] if end + 1 < columns else zero
                g[end], energy = _pde_point(row[end], up[end], down[end], left, right, data[end], reaction)
                f += energy
            f = add_product(f, 0.5 * row[0], row[0])
            for k in range(0 if i else columns):
                f = add_product(f, 0.5 * row[k], row[k])
        work.totals[block, 0] = f


@entry
def _rosenbrock(work: Work, x: Array, out: Array) -> None:
    real = x.dtype.type
    for block, start, stop in tiles(work, BLOCK, False):
        point = x[start:stop]
        g = out[start:stop]
        valleys = offsets = 0.0
        for i in range(point.size // 2):
            a = point[2 * i]
            valley = point[2 * i + 1] - a * a
            offset = real(1) - a
            g[2 * i] = real(-400) * a * valley - real(2) * offset
            g[2 * i + 1] = real(200) * valley
            valleys = add_product(valleys, valley, valley)
            offsets = add_product(offsets, offset, offset)
        if point.size % 2:
            offset = real(1) - point[-1]
            g[-1] = real(-2) * offset
            offsets = add_product(offsets, offset, offset)
        work.totals[block, 0] = 100 * valleys + offsets


@inner
def _row(
    row: Array, below: Array, data: Array, g: Array, weight: float, floor: float, down: Array, across: Array
) -> float:
    """Writes one row's gradient and returns its share of f. `down` carries the vertical flux from row to row."""
    misfit = variation = 0.0
    last = row.size - 1
    right = row[1:]
    # All the memory traffic is in this loop, where it overlaps with the roots and divisions.
    for j in range(last):
        d = below[j] - row[j]
        a = right[j] - row[j]
        residual = row[j] - data[j]
        length = np.sqrt(d * d + a * a + floor)
        scale = weight / length
        g[j] = residual - (scale * d - down[j]) - scale * a
        down[j] = scale * d
        across[j] = scale * a
        misfit = add_product(misfit, residual, residual)
        variation = add_product(variation, weight, length)
    d = below[last] - row[last]
    residual = row[last] - data[last]
    length = np.sqrt(d * d + floor)
    g[last] = residual - (weight / length * d - down[last])
    down[last] = weight / length * d
    from_second = g[1:]
    for j in range(last):
        from_second[j] += across[j]
    return 0.5 * add_product(misfit, residual, residual) + add_product(variation, weight, length)


@_entry_with_arrays
def _denoise(work: Work, rows: int, u: Array, noisy: Array, out: Array, weight: float, floor: float) -> None:
    down = np.zeros(u.shape[1], u.dtype)
    across = np.empty(u.shape[1], u.dtype)
    unused = np.empty(u.shape[1], u.dtype)
    expected = 0
    for block, start, stop in tiles(work, work.block_length, False):
        if block != expected:  # the flux from the row above is not at hand
            above = start - 1
            down[:] = 0
            if (above + 1) % rows:
                _row(u[above], u[above + 1], noisy[0], unused, weight, floor, down, across)
        expected = block + 1
        for i in range(start, stop):
            # A plane's last row has no flux downwards, which is also right for the next plane's first.
            work.totals[block, 0] += _row(
                u[i], u[i + 1] if (i + 1) % rows else u[i], noisy[i], out[i], weight, floor, down, across
            )
