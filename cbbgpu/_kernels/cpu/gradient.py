"""The compiled passes that every method has, and those of the methods that step along the gradient."""

import numpy as np

from ..._records.totals import FreeTotals, GradientTrial, Products
from ..._types import Array
from ..definition import Box
from .compiler import entry, inner
from .elementwise import activity, clip, unless, unweighted, weighted
from .simd import STREAMED, add_product, at, indices, magnitude_bits, scratch, stream, widened
from .tiles import BLOCK, Work, columns_of, tiles, widen

_BOX_TILE = 128
_PRODUCTS, _FREE, _TRIAL = map(columns_of, (Products, FreeTotals, GradientTrial))


@entry
def step(work: Work, x: Array, g: Array, step: float, out: Array) -> None:
    tile = scratch(step, STREAMED)
    for _, start, stop in tiles(work, STREAMED if work.streams else BLOCK, False):
        if work.streams and stop - start == STREAMED:
            for k in range(STREAMED):
                i = np.uint64(start + k)
                tile[k] = x[i] - step * g[i]
            stream(tile, out, start)
        else:
            for i in indices(start, stop):
                out[i] = x[i] - step * g[i]


@entry
def products(work: Work, u: Array, v: Array) -> None:
    for block, start, stop in tiles(work, BLOCK, True):
        uu = uv = vv = 0.0
        top = magnitude_bits(u[start])
        for i in indices(start, stop):
            uu = add_product(uu, u[i], u[i])
            uv = add_product(uv, u[i], v[i])
            vv = add_product(vv, v[i], v[i])
            top = widened(top, u[i])
        row = work.totals[block]
        row[_PRODUCTS.uu] = uu
        row[_PRODUCTS.uv] = uv
        row[_PRODUCTS.vv] = vv
        widen(row, _PRODUCTS.u_norm, top)


@entry
def measure(work: Work, g: Array, g_new: Array) -> None:
    for block, start, stop in tiles(work, BLOCK, True):
        gg = gy = yy = 0.0
        top = magnitude_bits(g_new[start])
        for i in indices(start, stop):
            y = g_new[i] - g[i]
            gg = add_product(gg, g_new[i], g_new[i])
            gy = add_product(gy, g[i], y)
            yy = add_product(yy, y, y)
            top = widened(top, g_new[i])
        row = work.totals[block]
        row[_FREE.gp] = gg
        row[_FREE.py] = gy
        row[_FREE.yy] = yy
        widen(row, _FREE.grad_norm, top)
        widen(row, _FREE.direction_norm, top)


@inner
def _trial(x: float, g: float, step: float, t: float, lower: float, upper: float, weight: float | None) -> float:
    if t < 1:
        lower = clip(x + t * (lower - x), lower, x)
        upper = clip(x + t * (upper - x), x, upper)
    return clip(x - step * weighted(g, weight), lower, upper)


@entry
def step_box(work: Work, box: Box, x: Array, g: Array, step: float, t: float, out: Array) -> None:
    lower, upper, _, weights = box
    tile = scratch(step, STREAMED)
    for _block, start, stop in tiles(work, STREAMED if work.streams else BLOCK, False):
        if work.streams and stop - start == STREAMED:
            for k in range(STREAMED):
                i = np.uint64(start + k)
                tile[k] = _trial(x[i], g[i], step, t, at(lower, i), at(upper, i), at(weights, i))
            stream(tile, out, start)
        else:
            for i in indices(start, stop):
                out[i] = _trial(x[i], g[i], step, t, at(lower, i), at(upper, i), at(weights, i))


@entry
def measure_box(work: Work, box: Box, x: Array, g: Array, g_new: Array, step: float, t: float) -> None:
    # Two loops over each tile, so that the float64 sums do not halve the SIMD width of the float32 work.
    zero = x.dtype.type(0)
    steps = scratch(step, _BOX_TILE)
    changes = scratch(step, _BOX_TILE)
    for block, start, stop in tiles(work, _BOX_TILE, True):
        row = work.totals[block]
        slope = row[_TRIAL.slope]
        ss = row[_TRIAL.ss]
        sy = row[_TRIAL.sy]
        yy = row[_TRIAL.yy]
        top = top_direction = blocked = magnitude_bits(zero)
        for k in range(stop - start):
            i = np.uint64(start + k)
            lower = at(box.lower, i)
            upper = at(box.upper, i)
            weight = at(box.weights, i)
            z = _trial(x[i], g[i], step, t, lower, upper, weight)
            s = z - x[i]
            y = g_new[i] - g[i]
            on_bound, _, q = activity(z, g_new[i], lower, upper, None)
            steps[k] = s
            changes[k] = unless(on_bound & (s == zero), y)
            top = widened(top, q)
            top_direction = widened(top_direction, weighted(q, weight))
            blocked = widened(blocked, s if on_bound else zero)
        for k in range(stop - start):
            i = np.uint64(start + k)
            s = steps[k]
            y = changes[k]
            weight = at(box.weights, i)
            slope = add_product(slope, g[i], s)
            ss = add_product(ss, s, unweighted(s, weight))
            sy = add_product(sy, s, y)
            yy = add_product(yy, y, weighted(y, weight))
        row[_TRIAL.slope] = slope
        row[_TRIAL.ss] = ss
        row[_TRIAL.sy] = sy
        row[_TRIAL.yy] = yy
        widen(row, _TRIAL.grad_norm, top)
        widen(row, _TRIAL.direction_norm, top_direction)
        row[_TRIAL.blocked] = 1.0 if blocked else row[_TRIAL.blocked]
