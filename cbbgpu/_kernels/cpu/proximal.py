"""The compiled passes of a proximal step."""

import math

from ..._totals import L1Totals, ProxTotals
from ..._types import Array
from ..definition import Box
from ..interface import Move
from .compiler import entry
from .elementwise import activity, clip, slope_along, unless, unweighted, weighted
from .simd import add_product, at, indices, magnitude_bits, widened
from .tiles import BLOCK, Work, columns_of, tiles, widen

_L1, _PROX = columns_of(L1Totals), columns_of(ProxTotals)


@entry
def step_l1(work: Work, box: Box, x: Array, g: Array, step: float, out: Array) -> None:
    zero = x.dtype.type(0)
    for _, start, stop in tiles(work, BLOCK, False):
        for i in indices(start, stop):
            rate = weighted(step, at(box.weights, i))
            free, threshold = x[i] - rate * g[i], rate * at(box.l1, i)
            shrunk = free - math.copysign(threshold, free) if abs(free) > threshold else zero
            out[i] = clip(shrunk, at(box.lower, i), at(box.upper, i))


@entry
def measure_l1(work: Work, box: Box, move: Move) -> None:
    x, z, g, g_new = move
    zero, two = x.dtype.type(0), x.dtype.type(2)
    for block, start, stop in tiles(work, BLOCK, True):
        penalty = slope = ss = sy = yy = 0.0
        top = top_direction = blocked = magnitude_bits(zero)
        for i in indices(start, stop):
            weight, l1, s = at(box.weights, i), at(box.l1, i), z[i] - x[i]
            on_bound, _, q = activity(z[i], g_new[i], at(box.lower, i), at(box.upper, i), l1)
            y = unless(on_bound & (s == 0), g_new[i] - g[i])
            crossed = ((x[i] < 0) & (z[i] > 0)) | ((x[i] > 0) & (z[i] < 0))
            change = slope_along(x[i], z[i], g[i], l1) * s - (two * l1 * abs(x[i]) if crossed else zero)
            penalty, slope = add_product(penalty, l1, abs(z[i])), add_product(slope, change, 1.0)
            ss, sy = add_product(ss, s, unweighted(s, weight)), add_product(sy, s, y)
            yy = add_product(yy, y, weighted(y, weight))
            top, top_direction = widened(top, q), widened(top_direction, weighted(q, weight))
            blocked = widened(blocked, s if on_bound else zero)
        row = work.totals[block]
        row[_L1.penalty], row[_L1.slope], row[_L1.ss], row[_L1.sy], row[_L1.yy] = penalty, slope, ss, sy, yy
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
            s, y = z[i] - x[i], g_new[i] - g[i]
            slope, ss = add_product(slope, g[i], s), add_product(ss, s, s)
            sy, yy = add_product(sy, s, y), add_product(yy, y, y)
            top = widened(top, y - rate * s)
            top_g, top_z = widened(top_g, g_new[i]), widened(top_z, z[i])
        row = work.totals[block]
        row[_PROX.slope], row[_PROX.ss], row[_PROX.sy], row[_PROX.yy] = slope, ss, sy, yy
        widen(row, _PROX.subgradient_norm, top)
        widen(row, _PROX.g_norm, top_g)
        widen(row, _PROX.z_norm, top_z)
