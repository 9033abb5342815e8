"""The compiled passes of the methods that step along the gradient."""

import numpy as np

from ..._types import Array
from .blocks import BLOCK, claim, clip, indices, span_of, unless, unweighted, weighted
from .compiler import compiled
from .simd import TILE, add_product, at, finish_streams, from_bits, magnitude_bits, stream
from .standing import standing

_BOX_TILE = 128


@compiled
def _trial(x: float, g: float, step: float, t: float, lower: float, upper: float, weight: float | None) -> float:
    if t < 1:
        lower, upper = clip(x + t * (lower - x), lower, x), clip(x + t * (upper - x), x, upper)
    return clip(x - step * weighted(g, weight), lower, upper)


@compiled
def step(queue: Array, lane: int, x: Array, g: Array, step: float, out: Array, streaming: bool) -> None:
    tile = np.empty(TILE, x.dtype)
    while True:
        block = claim(queue, lane, False)
        if block < 0:
            break
        first, last = block * BLOCK, min((block + 1) * BLOCK, x.size)
        streamed = last - last % TILE if streaming else first
        for start in range(first, streamed, TILE):
            for k in range(TILE):
                i = np.uint64(start + k)
                tile[k] = x[i] - step * g[i]
            stream(tile, out, start)
        for i in indices(streamed, last):
            out[i] = x[i] - step * g[i]
    finish_streams()


@compiled
def step_box(
    queue: Array,
    lane: int,
    x: Array,
    g: Array,
    step: float,
    t: float,
    lower: Array,
    upper: Array,
    w: Array,
    out: Array,
    streaming: bool,
) -> None:
    tile = np.empty(TILE, x.dtype)
    while True:
        block = claim(queue, lane, False)
        if block < 0:
            break
        first, last = block * BLOCK, min((block + 1) * BLOCK, x.size)
        streamed = last - last % TILE if streaming else first
        for start in range(first, streamed, TILE):
            for k in range(TILE):
                i = np.uint64(start + k)
                tile[k] = _trial(x[i], g[i], step, t, at(lower, i), at(upper, i), at(w, i))
            stream(tile, out, start)
        for i in indices(streamed, last):
            out[i] = _trial(x[i], g[i], step, t, at(lower, i), at(upper, i), at(w, i))
    finish_streams()


@compiled
def measure(queue: Array, lane: int, totals: Array, g: Array, g_new: Array) -> None:
    while True:
        block = claim(queue, lane, True)
        if block < 0:
            break
        span = span_of(block)
        old, new = g[span], g_new[span]
        gg = gy = yy = 0.0
        top = magnitude_bits(new[0])
        for i in range(old.size):
            y = new[i] - old[i]
            gg = add_product(gg, new[i], new[i])
            gy = add_product(gy, old[i], y)
            yy = add_product(yy, y, y)
            top = max(top, magnitude_bits(new[i]))
        row = totals[block]
        row[0], row[1], row[2], row[3] = gg, gy, yy, from_bits(top)


@compiled
def measure_box(
    queue: Array,
    lane: int,
    totals: Array,
    x: Array,
    g: Array,
    g_new: Array,
    step: float,
    t: float,
    lower: Array,
    upper: Array,
    w: Array,
) -> None:
    # Two loops over each tile, so that the float64 sums do not halve the SIMD width of the float32 work.
    zero, steps, changes = x.dtype.type(0), np.empty(_BOX_TILE, x.dtype), np.empty(_BOX_TILE, x.dtype)
    while True:
        block = claim(queue, lane, True)
        if block < 0:
            break
        slope = ss = sy = yy = 0.0
        top = top_direction = blocked = magnitude_bits(zero)
        for start in range(block * BLOCK, min((block + 1) * BLOCK, x.size), _BOX_TILE):
            count = min(_BOX_TILE, x.size - start)
            for k in range(count):
                i = np.uint64(start + k)
                low, high, weight = at(lower, i), at(upper, i), at(w, i)
                z = _trial(x[i], g[i], step, t, low, high, weight)
                s, y = z - x[i], g_new[i] - g[i]
                on_bound, _, q = standing(z, g_new[i], low, high, None)
                steps[k], changes[k] = s, unless(on_bound & (s == zero), y)
                top = max(top, magnitude_bits(q))
                if w is not None:
                    top_direction = max(top_direction, magnitude_bits(weighted(q, weight)))
                blocked = max(blocked, magnitude_bits(s if on_bound else zero))
            for k in range(count):
                i = np.uint64(start + k)
                s, y, weight = steps[k], changes[k], at(w, i)
                slope = add_product(slope, g[i], s)
                ss = add_product(ss, s, unweighted(s, weight))
                sy = add_product(sy, s, y)
                yy = add_product(yy, y, weighted(y, weight))
        row = totals[block]
        row[0], row[1], row[2], row[3] = slope, ss, sy, yy
        row[4], row[5], row[6] = from_bits(top), from_bits(top if w is None else top_direction), blocked > 0


@compiled
def measure_scaled(queue: Array, lane: int, totals: Array, g: Array, g_new: Array, p: Array, p_new: Array) -> None:
    while True:
        block = claim(queue, lane, True)
        if block < 0:
            break
        span = span_of(block)
        old, new, old_p, new_p = g[span], g_new[span], p[span], p_new[span]
        gp = py = yy = 0.0
        top, top_p = magnitude_bits(new[0]), magnitude_bits(new_p[0])
        for i in range(old.size):
            y = new[i] - old[i]
            gp = add_product(gp, new[i], new_p[i])
            py = add_product(py, old_p[i], y)
            yy = add_product(yy, y, new_p[i] - old_p[i])
            top, top_p = max(top, magnitude_bits(new[i])), max(top_p, magnitude_bits(new_p[i]))
        row = totals[block]
        row[0], row[1], row[2], row[3], row[4] = gp, py, yy, from_bits(top), from_bits(top_p)


@compiled
def products(queue: Array, lane: int, totals: Array, u: Array, v: Array) -> None:
    while True:
        block = claim(queue, lane, True)
        if block < 0:
            break
        span = span_of(block)
        a, b = u[span], v[span]
        aa = ab = bb = 0.0
        top = magnitude_bits(a[0])
        for i in range(a.size):
            aa, ab, bb = add_product(aa, a[i], a[i]), add_product(ab, a[i], b[i]), add_product(bb, b[i], b[i])
            top = max(top, magnitude_bits(a[i]))
        row = totals[block]
        row[0], row[1], row[2], row[3] = aa, ab, bb, from_bits(top)


@compiled
def sizes(
    queue: Array, lane: int, totals: Array, x: Array, g: Array, lower: Array, upper: Array, l1: Array, scale: float
) -> None:
    zero = x.dtype.type(0)
    while True:
        block = claim(queue, lane, True)
        if block < 0:
            break
        weights = weighted_roots = count = roots = 0.0
        top_free = top = imbalance = magnitude_bits(zero)
        for i in indices(block * BLOCK, min((block + 1) * BLOCK, x.size)):
            q = standing(x[i], g[i], at(lower, i), at(upper, i), at(l1, i))[2]
            weight, root = np.float64(scale * q) ** 2, np.sqrt(np.sqrt(abs(x[i])))
            weights, weighted_roots = add_product(weights, weight, 1.0), add_product(weighted_roots, weight, root)
            count, roots = add_product(count, q != 0, 1.0), add_product(roots, q != 0, root)
            top_free, top = max(top_free, magnitude_bits(x[i] if q else zero)), max(top, magnitude_bits(x[i]))
            if l1 is not None:
                imbalance = max(imbalance, magnitude_bits(q / at(l1, i) if at(l1, i) else zero))
        row = totals[block]
        row[0], row[1], row[2], row[3] = weights, weighted_roots, count, roots
        row[4], row[5], row[6] = from_bits(top_free), from_bits(top), from_bits(imbalance)
