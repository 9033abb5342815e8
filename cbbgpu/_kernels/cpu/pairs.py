"""The compiled passes of L-BFGS.

They work a tile at a time: the new vectors go into float32 buffers that stay in the cache, and each stored row is then
run against them.
"""

import numpy as np

from ..._records.coefficients import Coefficients, Edges, PairUpdate, Rescaling, Residual, Scales
from ..._records.totals import PairTotals, ResidualTotals
from ..._types import Array
from ..definition import Box
from ..interface import DIAGONAL_RANGE, LEAST_DIVISOR, OUTWARD, Move, NewRows, Pairs
from .compiler import entry, inner
from .elementwise import activity, clip, slope_along, unless, unweighted, weighted
from .parts import add_part_squares, factor_at, put_if_cut, spread_factors
from .rows import add_products, add_rows, add_two_products
from .simd import add_narrow, add_product, at, magnitude_bits, scratch, widened
from .tiles import Work, columns_of, tiles, widen

_TILE = 2048
_ZERO, _ONE, _OUTWARD, _LEAST_DIVISOR = map(np.float32, (0, 1, OUTWARD, LEAST_DIVISOR))
_LEAST = np.float32(1 / DIAGONAL_RANGE)
_MOST = np.float32(DIAGONAL_RANGE)
_PAIR, _RESIDUAL = map(columns_of, (PairTotals, ResidualTotals))


@inner
def _feasible(z: float, x: float, g: float, lower: float | None, upper: float, l1: float | None) -> Array:
    """z within the bounds, and with a penalty on x's side of 0, or on the downhill side if x is 0."""
    if l1 is not None:
        side = -g if (x == 0) & (abs(g) > l1) else x
        return clip(z if ((side > 0) & (z > 0)) | ((side < 0) & (z < 0)) | (l1 == 0) else _ZERO, lower, upper)
    if lower is None:
        return z
    return clip(z, lower, upper)


@entry
def step_pairs(work: Work, box: Box, x: Array, g: Array, r: Array, pairs: Pairs, b: Coefficients, step: float) -> None:
    direction = scratch(_ZERO, _TILE)
    for _, start, stop in tiles(work, _TILE, False):
        for k in range(stop - start):
            direction[k] = r[np.uint64(start + k)]
        add_rows(direction, pairs.S, pairs.stored, b, _ONE, start, stop - start)
        for k in range(stop - start):
            i = np.uint64(start + k)
            r[i] = _feasible(x[i] - step * direction[k], x[i], g[i], at(box.lower, i), at(box.upper, i), at(box.l1, i))


@inner
def _add_penalty(total: float, z: float, l1: float | None) -> float:
    if l1 is None:
        return total
    return add_product(total, l1, abs(z))


@entry
def measure_pairs(work: Work, box: Box, move: Move, pairs: Pairs, scales: Scales, edges: Edges) -> None:
    x, z, g, g_new = move
    x_scale, g_scale = scales
    S, _, stored, last_s, last_y, diagonal = pairs
    steps = scratch(_ZERO, _TILE)
    changes = scratch(_ZERO, _TILE)
    qs = scratch(_ZERO, _TILE)
    steps_off_bounds = scratch(_ZERO, _TILE)
    qs_in_play = scratch(_ZERO, _TILE)
    for block, start, stop in tiles(work, _TILE, False):
        row = work.totals[block]
        top = magnitude_bits(x.dtype.type(0))
        slope = row[_PAIR.slope]
        sy = row[_PAIR.sy]
        penalty = row[_PAIR.penalty]
        for k in range(stop - start):
            i = np.uint64(start + k)
            on_bound, _is_active, q = activity(z[i], g_new[i], at(box.lower, i), at(box.upper, i), at(box.l1, i))
            s = z[i] - x[i]
            y = unless(on_bound & (s == 0), g_new[i] - g[i])
            slope = add_product(slope, slope_along(x[i], z[i], g[i], at(box.l1, i)), s)
            sy = add_product(sy, s, y)
            top = widened(top, q)
            penalty = _add_penalty(penalty, z[i], at(box.l1, i))
            steps[k] = x_scale * s
            changes[k] = g_scale * y
            qs[k] = g_scale * q
            steps_off_bounds[k] = unless(on_bound, x_scale * s)
            put_if_cut(qs_in_play, k, unless(on_bound & (s == 0), g_scale * q), edges)
        row[_PAIR.slope] = slope
        row[_PAIR.sy] = sy
        row[_PAIR.penalty] = penalty
        widen(row, _PAIR.grad_norm, top)

        path = sq = s_last_y = ss = ss_last = yy = yy_last = _ZERO
        for k in range(stop - start):
            i = np.uint64(start + k)
            s_scaled = unweighted(steps[k], at(diagonal, i))
            y_scaled = weighted(changes[k], at(diagonal, i))
            path = add_narrow(path, steps_off_bounds[k], qs[k])
            sq = add_narrow(sq, steps[k], qs[k])
            s_last_y = add_narrow(s_last_y, steps[k], last_y[i])
            ss = add_narrow(ss, steps[k], s_scaled)
            ss_last = add_narrow(ss_last, last_s[i], s_scaled)
            yy = add_narrow(yy, changes[k], y_scaled)
            yy_last = add_narrow(yy_last, last_y[i], y_scaled)
        row[_PAIR.path] += path
        row[_PAIR.sq] += sq
        row[_PAIR.s_last_y] += s_last_y
        row[_PAIR.ss] += ss
        row[_PAIR.ss_last] += ss_last
        row[_PAIR.yy] += yy
        row[_PAIR.yy_last] += yy_last
        add_two_products(row, _PAIR.rows, S, stored, qs, changes, start, stop - start)
        add_part_squares(row, _PAIR.rows + 2 * S.shape[0], edges, qs_in_play, changes, diagonal, start, stop)


@inner
def _form_residual(
    row: Array, span: tuple[int, int], box: Box, move: Move, pairs: Pairs, residual: Residual, newest_y: Array
) -> None:
    """Writes one tile of r over `move.x`, and adds to its block's `row` of totals."""
    start, stop = span
    r, z, _, g_new = move
    lower, upper, l1, _weights = box
    tile = scratch(_ZERO, _TILE)
    older = pairs.stored if pairs.stored > 1 else 0  # a lone row is the newest one
    for k in range(stop - start):
        i = np.uint64(start + k)
        tile[k] = residual.q_scale * activity(z[i], g_new[i], at(lower, i), at(upper, i), at(l1, i))[2]
    add_rows(tile, pairs.Y, older, residual.a, -_ONE, start, stop - start)
    yr = _ZERO
    top = magnitude_bits(_ZERO)
    newest_a = np.float32(residual.newest_a)
    for k in range(stop - start):
        i = np.uint64(start + k)
        tile[k] = value = weighted(tile[k] - newest_a * newest_y[i], at(pairs.diagonal, i))
        yr = add_narrow(yr, newest_y[i], value)
        top = widened(top, value)
    for k in range(stop - start):
        i = np.uint64(start + k)
        is_active = activity(z[i], g_new[i], at(lower, i), at(upper, i), at(l1, i))[1]
        r[i] = (-_OUTWARD if z[i] == at(upper, i) else _OUTWARD) if is_active else tile[k]
    add_products(row, _RESIDUAL.rows, pairs.Y, older, tile, start, stop - start)
    row[_RESIDUAL.yr] += yr
    widen(row, _RESIDUAL.r_norm, top)


@entry
def residual(work: Work, box: Box, z: Array, g_new: Array, pairs: Pairs, residual: Residual, r: Array) -> None:
    for block, start, stop in tiles(work, _TILE, False):
        _form_residual(work.totals[block], (start, stop), box, Move(r, z, g_new, g_new), pairs, residual, pairs.last_y)


@inner
def _learn(diagonal: Array, i: int, s: float, y: float, shrink: float, stretch: float, factor: float) -> None:
    if diagonal is not None:
        old = diagonal[i]
        divisor = _ONE - (shrink * s) * (s / old) + (stretch * y) * (y * old)
        diagonal[i] = clip(factor * (old / (divisor if divisor > _LEAST_DIVISOR else _LEAST_DIVISOR)), _LEAST, _MOST)


@entry
def store_pair(
    work: Work,
    box: Box,
    move: Move,
    pairs: Pairs,
    scales: Scales,
    update: PairUpdate,
    rescaling: Rescaling,
    residual: Residual,
    rows: NewRows,
) -> None:
    x, z, g, g_new = move
    x_scale, g_scale = scales
    diagonal = pairs.diagonal
    s_mix = np.float32(update.s_mix)
    y_mix = np.float32(update.y_mix)
    steps = scratch(_ZERO, _TILE)
    changes = scratch(_ZERO, _TILE)
    factors = scratch(_ZERO, _TILE)
    for block, start, stop in tiles(work, _TILE, False):
        spread_factors(factors, rescaling.factors, rescaling.edges, start, stop)
        for k in range(stop - start):
            i = np.uint64(start + k)
            stayed = activity(z[i], g_new[i], at(box.lower, i), at(box.upper, i), at(box.l1, i))[0] & (z[i] == x[i])
            steps[k] = np.float32(x_scale * (z[i] - x[i])) - s_mix * pairs.last_s[i]
            changes[k] = np.float32(g_scale * unless(stayed, g_new[i] - g[i])) - y_mix * pairs.last_y[i]
        ss = yy = spread = _ZERO
        for k in range(stop - start):  # a loop of its own, since with one pair the new one overwrites the last
            i = np.uint64(start + k)
            s = steps[k]
            y = changes[k]
            factor = factor_at(factors, k, rescaling.edges)
            _learn(diagonal, i, s, y, np.float32(update.shrink), np.float32(update.stretch), factor)
            ss = add_narrow(ss, s, unweighted(s, at(diagonal, i)))
            yy = add_narrow(yy, y, weighted(y, at(diagonal, i)))
            spread = add_narrow(spread, abs(s), abs(y))
            rows.new_s[i] = s
            rows.new_y[i] = y
        row = work.totals[block]
        row[_RESIDUAL.ss] += ss
        row[_RESIDUAL.yy] += yy
        row[_RESIDUAL.spread] += spread
        _form_residual(row, (start, stop), box, move, pairs, residual, rows.new_y)
