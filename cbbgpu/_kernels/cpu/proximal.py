"""The compiled passes of a proximal step."""

import math

from ..._records.totals import L1Totals, ProxTotals
from ..._types import Array
from ..definition import Box
from ..interface import Move
from .compiler import entry
from .elementwise import activity, clip, slope_along, unless, unweighted, weighted
from .simd import add_product, at, indices, magnitude_bits, widened
from .tiles import BLOCK, Work, columns_of, tiles, widen

_L1 = columns_of(L1Totals)
_PROX = columns_of(ProxTotals)


@entry
def step_l1(work: Work, box: Box, x: Array, g: Array, step: float, out: Array) -> None:
    zero = x.dtype.type(0)
    for _, start, stop in tiles(work, BLOCK, False):
        for i in indices(start, stop):
            rate = weighted(step, at(box.weights, i))
            free = x[i] - rate * g[i]
            threshold = rate * at(box.l1, i)
            shrunk = free - math.copysign(threshold, free) if abs(free) > threshold else zero
            out[i] = clip(shrunk, at(box.lower, i), at(box.upper, i))


@entry
def measure_l1(work: Work, box: Box, move: Move) -> None:
    x, z, g, g_new = move
    zero = x.dtype.type(0)
    two = x.dtype.type(2)
    for block, start, stop in tiles(work, BLOCK, True):
        penalty = slope = ss = sy = yy = 0.0
        top = top_direction = blocked = magnitude_bits(zero)
        for i in indices(start, stop):
            weight = at(box.weights, i)
            l1 = at(box.l1, i)
            s = z[i] - x[i]
            on_bound, _, q = activity(z[i], g_new[i], at(box.lower, i), at(box.upper, i), l1)
            y = unless(on_bound & (s == 0), g_new[i] - g[i])
            crossed = ((x[i] < 0) & (z[i] > 0)) | ((x[i] > 0) & (z[i] < 0))
            change = slope_along(x[i], z[i], g[i], l1) * s - (two * l1 * abs(x[i]) if crossed else zero)
            penalty = add_product(penalty, l1, abs(z[i]))
            slope = add_product(slope, change, 1.0)
            ss = add_product(ss, s, unweighted(s, weight))
            sy = add_product(sy, s, y)
            yy = add_product(yy, y, weighted(y, weight))
            top = widened(top, q)
            top_direction = widened(top_direction, weighted(q, weight))
            blocked = widened(blocked, s if on_bound else zero)
        row = work.totals[block]
        row[_L1.penalty] = penalty
        row[_L1.slope] = slope
        row[_L1.ss] = ss
        row[_L1.sy] = sy
        row[_L1.yy] = yy
        widen(row, _L1.grad_norm, top)
        widen(row, _L1.direction_norm, top_direction)
        row[_L1.blocked] = blocked > 0


@entry
def measure_prox(work: Work, move: Move, rate: float) -> None:
    x, z, g, g_new = move
    for block, start, stop in tiles(work, BLOCK, True):
        slope = ss = sy = yy = 0.0
        top = top_g = top_z = magnitude_bits(x.dtype.type(0))
        for i in indices(start, stop):
            s = z[i] - x[i]
            y = g_new[i] - g[i]
            slope = add_product(slope, g[i], s)
            ss = add_product(ss, s, s)
            sy = add_product(sy, s, y)
            yy = add_product(yy, y, y)
            top = widened(top, y - rate * s)
            top_g = widened(top_g, g_new[i])
            top_z = widened(top_z, z[i])
        row = work.totals[block]
        row[_PROX.slope] = slope
        row[_PROX.ss] = ss
        row[_PROX.sy] = sy
        row[_PROX.yy] = yy
        widen(row, _PROX.subgradient_norm, top)
        widen(row, _PROX.g_norm, top_g)
        widen(row, _PROX.z_norm, top_z)
