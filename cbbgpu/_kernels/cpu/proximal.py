"""The compiled passes of a proximal step."""

import math

import numpy as np

from ..._types import Array
from .blocks import BLOCK, claim, clip, indices, unless, unweighted, weighted
from .compiler import compiled
from .simd import add_product, at, from_bits, magnitude_bits
from .standing import slope_along, standing


@compiled
def step_l1(
    queue: Array,
    lane: int,
    x: Array,
    g: Array,
    step: float,
    lower: Array,
    upper: Array,
    w: Array,
    l1: Array,
    out: Array,
    streaming: bool,
) -> None:
    zero = x.dtype.type(0)
    while True:
        block = claim(queue, lane, False)
        if block < 0:
            break
        for i in indices(block * BLOCK, min((block + 1) * BLOCK, x.size)):
            rate = weighted(step, at(w, i))
            free, threshold = x[i] - rate * g[i], rate * at(l1, i)
            shrunk = free - math.copysign(threshold, free) if abs(free) > threshold else zero
            out[i] = clip(shrunk, at(lower, i), at(upper, i))


@compiled
def measure_l1(
    queue: Array,
    lane: int,
    totals: Array,
    x: Array,
    z: Array,
    g: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
    w: Array,
    l1: Array,
) -> None:
    zero, two = x.dtype.type(0), x.dtype.type(2)
    while True:
        block = claim(queue, lane, True)
        if block < 0:
            break
        penalty = slope = ss = sy = yy = 0.0
        top = top_direction = blocked = magnitude_bits(zero)
        for i in indices(block * BLOCK, min((block + 1) * BLOCK, x.size)):
            weight, price, s = at(w, i), at(l1, i), z[i] - x[i]
            on_bound, _, q = standing(z[i], g_new[i], at(lower, i), at(upper, i), price)
            y, crossed = (
                unless(on_bound & (s == 0), g_new[i] - g[i]),
                ((x[i] < 0) & (z[i] > 0)) | ((x[i] > 0) & (z[i] < 0)),
            )
            change = slope_along(x[i], z[i], g[i], price) * s - (two * price * abs(x[i]) if crossed else zero)
            penalty, slope = add_product(penalty, price, abs(z[i])), add_product(slope, change, 1.0)
            ss, sy = add_product(ss, s, unweighted(s, weight)), add_product(sy, s, y)
            yy = add_product(yy, y, weighted(y, weight))
            top, top_direction = max(top, magnitude_bits(q)), max(top_direction, magnitude_bits(weighted(q, weight)))
            blocked = max(blocked, magnitude_bits(s if on_bound else zero))
        row = totals[block]
        row[0], row[1], row[2], row[3], row[4] = penalty, slope, ss, sy, yy
        row[5], row[6], row[7] = from_bits(top), from_bits(top_direction), blocked > 0


@compiled
def measure_prox(
    queue: Array, lane: int, totals: Array, x: Array, z: Array, g: Array, g_new: Array, rate: float
) -> None:
    while True:
        block = claim(queue, lane, True)
        if block < 0:
            break
        slope = ss = sy = yy = 0.0
        top = top_g = top_z = magnitude_bits(x.dtype.type(0))
        for i in indices(block * BLOCK, min((block + 1) * BLOCK, x.size)):
            s, y = z[i] - x[i], g_new[i] - g[i]
            slope, ss = add_product(slope, g[i], s), add_product(ss, s, s)
            sy, yy = add_product(sy, s, y), add_product(yy, y, y)
            top = max(top, magnitude_bits(y - rate * s))
            top_g, top_z = max(top_g, magnitude_bits(g_new[i])), max(top_z, magnitude_bits(z[i]))
        norms = np.float64(from_bits(top)), np.float64(from_bits(top_g)), np.float64(from_bits(top_z))
        totals[block] = (slope, ss, sy, yy, *norms)
