"""The compiled passes that surround an operator."""

from typing import Any

import numpy as np

from ..._records.totals import AlongTotals, PreconditionedTotals, ScaledTotals
from ..._types import Array
from ..definition import Box
from ..interface import OUTWARD, Gate, Pairs
from .compiler import entry, inner
from .elementwise import activity, clip, unless, unweighted, weighted
from .rows import add_products
from .simd import add_narrow, add_product, at, indices, magnitude_bits, scratch, widened
from .tiles import BLOCK, Work, columns_of, tiles, widen

_TILE = 2048
_ZERO: Any = np.float32(0)
_ONE: Any = np.float32(1)
_MARK = np.float32(OUTWARD / 2)
_SCALED, _ADOPTED, _ALONG = map(columns_of, (ScaledTotals, PreconditionedTotals, AlongTotals))


@inner
def _root(square: float | None) -> Any:
    if square is None:
        return _ONE
    return np.sqrt(square)


@inner
def _less(value: float, origin: float | None) -> float:
    if origin is None:
        return value
    return value - origin


@inner
def _is_ignored(unused: float | None, g: float) -> bool:
    if unused is None:
        return False
    return (unused != 0) & (g == 0)


@inner
def _is_cleared(z: float | None, x: float) -> bool:
    if z is None:
        return False
    return z == x


@inner
def _within(value: float, lower: float | None, upper: float) -> float:
    if lower is None:
        return value
    return clip(value, lower, upper)


@entry
def gate(
    work: Work, box: Box, gate: Gate, v: Array, origin: Array, diagonal: Array, scale: float, inverts: int, out: Array
) -> None:
    x, g, unused, z = gate
    tile = scratch(scale, _TILE)  # since `out` may be v
    for _, start, stop in tiles(work, _TILE, False):
        for k in range(stop - start):
            i = np.uint64(start + k)
            root = _root(at(box.weights, i)) * _root(at(diagonal, i))
            value = scale * _less(v[i], at(origin, i)) * (_ONE / root if inverts else root)
            is_active = activity(x[i], g[i], at(box.lower, i), at(box.upper, i), None)[1]
            tile[k] = _ZERO if is_active | _is_ignored(at(unused, i), g[i]) | _is_cleared(at(z, i), x[i]) else value
        for k in range(stop - start):
            out[np.uint64(start + k)] = tile[k]


@inner
def _course(x: float, z: float, free: float, p: float, step: float, lower: float | None) -> float:
    if lower is None:
        return p
    return p if z == free else (x - z) / step


@entry
def measure_scaled(work: Work, box: Box, x: Array, g: Array, g_new: Array, p: Array, p_new: Array, step: float) -> None:
    zero = x.dtype.type(0)
    for block, start, stop in tiles(work, BLOCK, True):
        gu = uy = yy = gp = 0.0
        top = top_p = blocked = magnitude_bits(zero)
        for i in indices(start, stop):
            lower = at(box.lower, i)
            upper = at(box.upper, i)
            free = x[i] - step * p[i]
            z = _within(free, lower, upper)
            on_bound, _, q = activity(z, g_new[i], lower, upper, None)
            u = _course(x[i], z, free, p[i], step, lower)
            y = unless(on_bound & (z == x[i]), g_new[i] - g[i])
            gu = add_product(gu, g[i], u)
            uy = add_product(uy, u, y)
            yy = add_product(yy, y, p_new[i] - p[i])
            gp = add_product(gp, g_new[i], p_new[i])
            top = widened(top, q)
            top_p = widened(top_p, p_new[i])
            blocked = widened(blocked, z - x[i] if on_bound else zero)
        row = work.totals[block]
        row[_SCALED.gu] = gu
        row[_SCALED.uy] = uy
        row[_SCALED.yy] = yy
        row[_SCALED.gp] = gp
        widen(row, _SCALED.grad_norm, top)
        widen(row, _SCALED.direction_norm, top_p)
        row[_SCALED.blocked] = blocked > 0


@inner
def _image(y: float, Cy: float | None, scale: float) -> Any:
    if Cy is None:
        return y
    return np.float32(weighted(scale, Cy))


@entry
def adopt_residual(
    work: Work, r: Array, g: Array, unused: Array, Cr: Array, Cy: Array, pairs: Pairs, scale: float
) -> None:
    tile = scratch(_ZERO, _TILE)
    for block, start, stop in tiles(work, _TILE, False):
        wr = ss = yy = spread = _ZERO
        top = magnitude_bits(_ZERO)
        for k in range(stop - start):
            i = np.uint64(start + k)
            root = _root(at(pairs.diagonal, i))
            inverse = unweighted(_ONE, at(pairs.diagonal, i))
            s = pairs.last_s[i]
            old = np.float32(r[i])
            is_shut_out = (abs(old) > _MARK) | _is_ignored(at(unused, i), g[i])
            tile[k] = new = _ZERO if is_shut_out else root * np.float32(scale * Cr[i])
            y = root * pairs.last_y[i]
            wr = add_narrow(wr, old, new * inverse)
            ss = add_narrow(ss, s, s * inverse)
            spread = add_narrow(spread, abs(s), abs(pairs.last_y[i]))
            yy = add_narrow(yy, y, _image(y, at(Cy, i), scale))
            top = widened(top, new)
        for k in range(stop - start):
            i = np.uint64(start + k)
            r[i] = r[i] if abs(r[i]) > _MARK else tile[k]
        row = work.totals[block]
        add_products(row, _ADOPTED.rows, pairs.Y, pairs.stored, tile, start, stop - start)
        row[_ADOPTED.wr] += wr
        row[_ADOPTED.ss] += ss
        row[_ADOPTED.yy] += yy
        row[_ADOPTED.spread] += spread
        widen(row, _ADOPTED.r_norm, top)


@entry
def sizes_along(work: Work, box: Box, gate: Gate, direction: Array, q_scale: float, scale: float) -> None:
    x, g, _, z = gate
    zero = x.dtype.type(0)
    for block, start, stop in tiles(work, BLOCK, True):
        rate = unsigned_rate = weighted_root = 0.0
        cleared = magnitude_bits(zero)
        for i in indices(start, stop):
            whole = activity(x[i], g[i], at(box.lower, i), at(box.upper, i), None)[2]
            q = zero if _is_cleared(at(z, i), x[i]) else whole
            scaled = q_scale * q
            d = scale * direction[i]
            root = np.sqrt(abs(d))
            rate = add_product(rate, scaled, d)
            unsigned_rate = add_product(unsigned_rate, abs(scaled), abs(d))
            weighted_root = add_product(weighted_root, abs(scaled), root * np.sqrt(root * np.sqrt(abs(x[i]))))
            cleared = widened(cleared, whole - q)
        row = work.totals[block]
        row[_ALONG.rate] = rate
        row[_ALONG.unsigned_rate] = unsigned_rate
        row[_ALONG.weighted_root] = weighted_root
        widen(row, _ALONG.cleared_norm, cleared)


@entry
def aim_along(work: Work, box: Box, x: Array, z: Array, direction: Array, length: float) -> None:
    for _, start, stop in tiles(work, BLOCK, False):
        for i in indices(start, stop):
            target = _within(x[i] - length * direction[i], at(box.lower, i), at(box.upper, i))
            z[i] = target if abs(target - x[i]) > abs(z[i] - x[i]) else z[i]
