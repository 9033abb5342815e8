"""The compiled passes of conjugate gradients."""

import numpy as np

from ..._types import Array
from .blocks import BLOCK, claim, indices, span_of, weighted
from .compiler import compiled
from .simd import TILE, add_product, at, finish_streams, from_bits, magnitude_bits, stream


@compiled
def _turned(p: float, d: float, beta: float) -> float:
    return p + beta * d if beta else p


@compiled
def turn(
    queue: Array,
    lane: int,
    x: Array,
    g: Array,
    d: Array,
    beta: float,
    step: float,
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
                d[i] = direction = _turned(weighted(g[i], at(w, i)), d[i], beta)
                tile[k] = x[i] - step * direction
            stream(tile, out, start)
        for i in indices(streamed, last):
            d[i] = direction = _turned(weighted(g[i], at(w, i)), d[i], beta)
            out[i] = x[i] - step * direction
    finish_streams()


@compiled
def _scaled(g: float, y: float, p: float | None, p_new: float, weight: float | None) -> tuple[float, float]:
    """C g_new and C y."""
    if p is None:
        return weighted(g, weight), weighted(y, weight)
    return p_new, p_new - p


@compiled
def measure_line(
    queue: Array, lane: int, totals: Array, g: Array, g_new: Array, d: Array, p: Array, p_new: Array, w: Array
) -> None:
    while True:
        block = claim(queue, lane, True)
        if block < 0:
            break
        span = span_of(block)
        old, new, direction, old_p, new_p, weights = (
            g[span],
            g_new[span],
            d[span],
            at(p, span),
            at(p_new, span),
            at(w, span),
        )
        dg = dy = gg = gy = yy = 0.0
        top = top_p = magnitude_bits(g.dtype.type(0))
        for i in range(old.size):
            y = new[i] - old[i]
            scaled_g, scaled_y = _scaled(new[i], y, at(old_p, i), at(new_p, i), at(weights, i))
            dg, dy = add_product(dg, direction[i], new[i]), add_product(dy, direction[i], y)
            gg, gy, yy = (
                add_product(gg, new[i], scaled_g),
                add_product(gy, new[i], scaled_y),
                add_product(yy, y, scaled_y),
            )
            top, top_p = max(top, magnitude_bits(new[i])), max(top_p, magnitude_bits(scaled_g))
        totals[block] = dg, dy, gg, gy, yy, np.float64(from_bits(top)), np.float64(from_bits(top_p))
