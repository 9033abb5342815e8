"""The compiled passes that every method has, and those of the methods that step along the gradient."""

import numpy as np

from ..._totals import FreeTotals, GradientTrial, Products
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
            uu, uv, vv = add_product(uu, u[i], u[i]), add_product(uv, u[i], v[i]), add_product(vv, v[i], v[i])
            top = widened(top, u[i])
        row = work.totals[block]
        row[_PRODUCTS.uu], row[_PRODUCTS.uv], row[_PRODUCTS.vv] = uu, uv, vv
        widen(row, _PRODUCTS.u_norm, top)


@entry
def measure(work: Work, g: Array, g_new: Array) -> None:
    for block, start, stop in tiles(work, BLOCK, True):
        gg = gy = yy = 0.0
        top = magnitude_bits(g_new[start])
        for i in indices(start, stop):
            y = g_new[i] - g[i]
            gg, gy, yy = add_product(gg, g_new[i], g_new[i]), add_product(gy, g[i], y), add_product(yy, y, y)
            top = widened(top, g_new[i])
        row = work.totals[block]
        row[_FREE.gp], row[_FREE.py], row[_FREE.yy] = gg, gy, yy
        widen(row, _FREE.grad_norm, top)
        widen(row, _FREE.direction_norm, top)


@entry
def measure_scaled(work: Work, g: Array, g_new: Array, p: Array, p_new: Array) -> None:
    for block, start, stop in tiles(work, BLOCK, True):
        gp = py = yy = 0.0
        top, top_p = magnitude_bits(g_new[start]), magnitude_bits(p_new[start])
        for i in indices(start, stop):
            y = g_new[i] - g[i]
            gp, py = add_product(gp, g_new[i], p_new[i]), add_product(py, p[i], y)
            yy = add_product(yy, y, p_new[i] - p[i])
            top, top_p = widened(top, g_new[i]), widened(top_p, p_new[i])
        row = work.totals[block]
        row[_FREE.gp], row[_FREE.py], row[_FREE.yy] = gp, py, yy
        widen(row, _FREE.grad_norm, top)
        widen(row, _FREE.direction_norm, top_p)


@inner
def _trial(x: float, g: float, step: float, t: float, lower: float, upper: float, weight: float | None) -> float:
    if t < 1:
        lower, upper = clip(x + t * (lower - x), lower, x), clip(x + t * (upper - x), x, upper)
    return clip(x - step * weighted(g, weight), lower, upper)


@entry
def step_box(work: Work, box: Box, x: Array, g: Array, step: float, t: float, out: Array) -> None:
    (lower, upper, _, weights), tile = box, scratch(step, STREAMED)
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
    zero, steps, changes = x.dtype.type(0), scratch(step, _BOX_TILE), scratch(step, _BOX_TILE)
    for block, start, stop in tiles(work, _BOX_TILE, True):
        row = work.totals[block]
        slope, ss, sy, yy = row[_TRIAL.slope], row[_TRIAL.ss], row[_TRIAL.sy], row[_TRIAL.yy]
        top = top_direction = blocked = magnitude_bits(zero)
        for k in range(stop - start):
            i = np.uint64(start + k)
            lower, upper, weight = at(box.lower, i), at(box.upper, i), at(box.weights, i)
            z = _trial(x[i], g[i], step, t, lower, upper, weight)
            s, y = z - x[i], g_new[i] - g[i]
            on_bound, _, q = activity(z, g_new[i], lower, upper, None)
            steps[k], changes[k] = s, unless(on_bound & (s == zero), y)
            top, top_direction = widened(top, q), widened(top_direction, weighted(q, weight))
            blocked = widened(blocked, s if on_bound else zero)
        for k in range(stop - start):
            i = np.uint64(start + k)
            s, y, weight = steps[k], changes[k], at(box.weights, i)
            slope = add_product(slope, g[i], s)
            ss = add_product(ss, s, unweighted(s, weight))
            sy = add_product(sy, s, y)
            yy = add_product(yy, y, weighted(y, weight))
        row[_TRIAL.slope], row[_TRIAL.ss], row[_TRIAL.sy], row[_TRIAL.yy] = slope, ss, sy, yy
        widen(row, _TRIAL.grad_norm, top)
        widen(row, _TRIAL.direction_norm, top_direction)
        row[_TRIAL.blocked] = 1.0 if blocked else row[_TRIAL.blocked]
