"""The compiled passes of the convergence test's probes."""

import math

import numpy as np

from ..._records.coefficients import Aim, Sieve
from ..._records.totals import LeftTotals, SizeTotals
from ..._types import Array
from ..definition import Box
from ..interface import DIAGONAL_RANGE, Move
from .compiler import entry, inner
from .elementwise import activity, clip, weighted
from .simd import add_product, at, indices, magnitude_bits, widened
from .tiles import BLOCK, Work, columns_of, tiles, widen

_ZERO = np.float32(0)
_LEAST = np.float32(1 / DIAGONAL_RANGE)
_MOST = np.float32(DIAGONAL_RANGE)
_SIZES = columns_of(SizeTotals)
_LEFT = columns_of(LeftTotals)


@inner
def _over_weight(q: float, l1: float | None) -> Array:
    if l1 is None:
        return _ZERO * q
    return q / l1 if l1 else _ZERO


@entry
def sizes(work: Work, box: Box, x: Array, z: Array, g: Array, diagonal: Array, q_scale: float, keeps_all: int) -> None:
    zero = x.dtype.type(0)
    for block, start, stop in tiles(work, BLOCK, True):
        rate = weighted_root = 0.0
        cleared = imbalance = magnitude_bits(zero)
        for i in indices(start, stop):
            whole = activity(x[i], g[i], at(box.lower, i), at(box.upper, i), at(box.l1, i))[2]
            q = whole if (keeps_all != 0) | (z[i] != x[i]) else zero
            scaled = abs(q_scale * q)
            d = weighted(weighted(scaled, at(box.weights, i)), at(diagonal, i))
            root = np.sqrt(d)
            rate = add_product(rate, scaled, d)
            weighted_root = add_product(weighted_root, scaled, root * np.sqrt(root * np.sqrt(abs(x[i]))))
            cleared = widened(cleared, whole - q)
            imbalance = widened(imbalance, _over_weight(q, at(box.l1, i)))
        row = work.totals[block]
        row[_SIZES.rate] = rate
        row[_SIZES.weighted_root] = weighted_root
        widen(row, _SIZES.cleared_norm, cleared)
        widen(row, _SIZES.imbalance, imbalance)


@inner
def _allowed(z: float, x: float, lower: float | None, upper: float, l1: float | None) -> Array:
    """z within the bounds, and with a penalty on x's side of 0."""
    if l1 is not None:
        crosses = ((x < 0) & (z > 0)) | ((x > 0) & (z < 0))
        return clip(_ZERO if crosses & (l1 > 0) else z, lower, upper)
    if lower is None:
        return z
    return clip(z, lower, upper)


@entry
def aim(work: Work, box: Box, move: Move, diagonal: Array, sieve: Sieve, aim: Aim) -> None:
    x, z, g, g_new = move
    zero = x.dtype.type(0)
    for block, start, stop in tiles(work, BLOCK, False):
        top_q = top_s = magnitude_bits(zero)
        for i in indices(start, stop):
            lower = at(box.lower, i)
            upper = at(box.upper, i)
            l1 = at(box.l1, i)
            _, is_active, q = activity(x[i], g[i], lower, upper, l1)
            scaled = abs(aim.q_scale * q)
            is_blocked = activity(z[i], g[i], lower, upper, l1)[0]
            is_cleared = abs(g_new[i] - g[i]) > sieve.clearing_ratio * abs(q)
            is_cleared |= is_blocked & (scaled * abs(z[i] - x[i]) <= sieve.clearing_fall)
            is_left = ((sieve.keeps_all != 0) | (z[i] != x[i])) & (not (is_cleared | is_active))

            least = aim.least_share * (abs(x[i]) if abs(x[i]) > aim.least_size else aim.least_size)
            distance = aim.length * weighted(weighted(scaled, at(box.weights, i)), at(diagonal, i))
            downhill = aim.multiple * x[i] - math.copysign(least if distance < least else distance, q)
            target = _allowed(aim.idle_multiple * x[i] if q == 0 else downhill, x[i], lower, upper, l1)
            z[i] = target = target if is_left else x[i]
            top_q = widened(top_q, q if target != x[i] else zero)
            top_s = widened(top_s, target - x[i])
        widen(work.totals[block], _LEFT.q_norm, top_q)
        widen(work.totals[block], _LEFT.s_norm, top_s)


@entry
def rescale(work: Work, x: Array, z: Array, diagonal: Array, factor: float, others: float) -> None:
    for _, start, stop in tiles(work, BLOCK, False):
        for i in indices(start, stop):
            diagonal[i] = clip(np.float32((factor if z[i] != x[i] else others) * diagonal[i]), _LEAST, _MOST)
