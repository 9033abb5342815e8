"""The compiled passes of conjugate gradients."""

import numpy as np

from ..._records.totals import ConjugateTotals
from ..._types import Array
from ..definition import Box
from .compiler import entry, inner
from .elementwise import weighted
from .simd import STREAMED, add_product, at, indices, magnitude_bits, scratch, stream, widened
from .tiles import BLOCK, Work, columns_of, tiles, widen

_AT = columns_of(ConjugateTotals)


@inner
def _conjugated(p: float, d: float, beta: float) -> float:
    return p + beta * d if beta else p


@entry
def step_conjugate(work: Work, box: Box, x: Array, g: Array, d: Array, beta: float, step: float, out: Array) -> None:
    tile = scratch(step, STREAMED)
    for _, start, stop in tiles(work, STREAMED if work.streams else BLOCK, False):
        if work.streams and stop - start == STREAMED:
            for k in range(STREAMED):
                i = np.uint64(start + k)
                d[i] = direction = _conjugated(weighted(g[i], at(box.weights, i)), d[i], beta)
                tile[k] = x[i] - step * direction
            stream(tile, out, start)
        else:
            for i in indices(start, stop):
                d[i] = direction = _conjugated(weighted(g[i], at(box.weights, i)), d[i], beta)
                out[i] = x[i] - step * direction


@inner
def _preconditioned(g: float, y: float, p: float | None, p_new: float, weight: float | None) -> tuple[float, float]:
    """C g_new and C y."""
    if p is None:
        return weighted(g, weight), weighted(y, weight)
    return p_new, p_new - p


@entry
def measure_line(work: Work, box: Box, g: Array, g_new: Array, d: Array, p: Array, p_new: Array) -> None:
    for block, start, stop in tiles(work, BLOCK, True):
        dg = dy = gg = gy = yy = 0.0
        top = top_p = magnitude_bits(g.dtype.type(0))
        for i in indices(start, stop):
            y = g_new[i] - g[i]
            Cg, Cy = _preconditioned(g_new[i], y, at(p, i), at(p_new, i), at(box.weights, i))
            dg = add_product(dg, d[i], g_new[i])
            dy = add_product(dy, d[i], y)
            gg = add_product(gg, g_new[i], Cg)
            gy = add_product(gy, g_new[i], Cy)
            yy = add_product(yy, y, Cy)
            top = widened(top, g_new[i])
            top_p = widened(top_p, Cg)
        row = work.totals[block]
        row[_AT.dg] = dg
        row[_AT.dy] = dy
        row[_AT.gg] = gg
        row[_AT.gy] = gy
        row[_AT.yy] = yy
        widen(row, _AT.grad_norm, top)
        widen(row, _AT.direction_norm, top_p)
