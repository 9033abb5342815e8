"""The portable passes of L-BFGS. They take every row of S and Y; one that is not in use has the coefficient 0."""

from collections.abc import Sequence

from ..._types import Array
from ..interface import DIAGONAL_RANGE, LEAST_DIVISOR, OUTWARD
from .arithmetic import Arithmetic
from .standing import penalty, slope_along, standing


def measure_pairs(
    ops: Arithmetic,
    x: Array,
    z: Array,
    g: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
    l1: Array,
    diagonal: Array,
    S: Array,
    count: int,
    last_s: Array,
    last_y: Array,
    x_scale: float,
    g_scale: float,
) -> list[Array]:
    s, y, q, on_bound = z - x, g_new - g, g_new, None
    if lower is not None:
        on_bound, _, q = standing(ops, z, g_new, lower, upper, l1)
        y = ops.unless(on_bound & (z == x), y)
    grad_norm = ops.sup(q)
    wide_g, wide_s, wide_y = ops.widened(g if l1 is None else slope_along(ops, x, z, g, l1), s, y)
    s, y, q = ops.narrowed(x_scale * s), ops.narrowed(g_scale * y), ops.narrowed(g_scale * q)
    s_scaled, y_scaled = (s, y) if diagonal is None else (s / diagonal, y * diagonal)
    sq, S = ops.dot(s, q), S[:, : s.shape[0]]
    path = sq if on_bound is None else ops.dot(ops.unless(on_bound, s), q)
    weighted = ops.dot(s, s_scaled), ops.dot(last_s, s_scaled), ops.dot(y, y_scaled), ops.dot(last_y, y_scaled)
    sums = ops.together(path, sq, ops.dot(s, last_y), *weighted, ops.dot(s, s), ops.dot(y, y))
    return [
        ops.dot(wide_g, wide_s),
        ops.dot(wide_s, wide_y),
        ops.constant(0.0, ops.wide) if l1 is None else penalty(ops, z, l1),
        sums,
        *ops.as_totals(ops.row_dots(S, q), ops.row_dots(S, y), grad_norm),
    ]


def residual(
    ops: Arithmetic,
    z: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
    l1: Array,
    diagonal: Array,
    q_scale: float,
    Y: Array,
    count: int,
    skip: int,
    a: Sequence[float],
    last_a: float,
    last_y: Array,
) -> list[Array]:
    xp, Y = ops.xp, Y[:, : z.shape[0]]
    _, held, q = (None, None, g_new) if lower is None else standing(ops, z, g_new, lower, upper, l1)
    r = ops.narrowed(q_scale * q)
    r = r - ops.combination(a, Y) - last_a * last_y
    r = r if diagonal is None else diagonal * r
    marked = xp.astype(r, ops.real, copy=False)
    if held is not None:
        marked = xp.where(held, xp.where(z == upper, ops.constant(-OUTWARD), ops.constant(OUTWARD)), marked)
    return [marked, *ops.as_totals(ops.dot(last_y, r), ops.row_dots(Y, r), ops.sup(r))]


def store_pair(
    ops: Arithmetic,
    z: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
    l1: Array,
    diagonal: Array,
    q_scale: float,
    Y: Array,
    count: int,
    skip: int,
    a: Sequence[float],
    last_a: float,
    last_y: Array,
    last_s: Array,
    x: Array,
    g: Array,
    x_scale: float,
    g_scale: float,
    s_mix: float,
    y_mix: float,
    shrink: float,
    stretch: float,
) -> list[Array]:
    xp, y = ops.xp, g_new - g
    if lower is not None:
        y = ops.unless(standing(ops, z, g_new, lower, upper, l1).on_bound & (z == x), y)
    s, y = ops.narrowed(x_scale * (z - x)) - s_mix * last_s, ops.narrowed(g_scale * y) - y_mix * last_y
    s_scaled, y_scaled = s, y
    if diagonal is not None:
        divisor = 1 - (shrink * s) * (s / diagonal) + (stretch * y) * (y * diagonal)
        limits = (ops.constant(limit, xp.float32) for limit in (1 / DIAGONAL_RANGE, DIAGONAL_RANGE))
        diagonal = ops.clip(diagonal / xp.maximum(divisor, ops.constant(LEAST_DIVISOR, xp.float32)), *limits)
        s_scaled, y_scaled = s / diagonal, y * diagonal
    r, yr, Yr, r_norm = residual(ops, z, g_new, lower, upper, l1, diagonal, q_scale, Y, count, skip, a, last_a, y)
    return [
        r,
        diagonal,
        s,
        y,
        yr,
        ops.together(ops.dot(s, s_scaled), ops.dot(y, y_scaled), ops.dot(xp.abs(s), xp.abs(y))),
        Yr,
        r_norm,
    ]


def adopt_residual(
    ops: Arithmetic, r: Array, Cr: Array, Cy: Array, scale: float, Y: Array, count: int, last_y: Array
) -> list[Array]:
    w, r = ops.narrowed(r), ops.narrowed(scale * Cr)
    yy = ops.dot(last_y, 0 * last_y if Cy is None else ops.narrowed(scale * Cy))
    totals = ops.as_totals(ops.dot(w, r), yy, ops.row_dots(Y[:, : r.shape[0]], r), ops.sup(r))
    return [ops.xp.astype(r, ops.real, copy=False), *totals]


def step_pairs(
    ops: Arithmetic,
    x: Array,
    r: Array,
    S: Array,
    count: int,
    b: Sequence[float],
    step: float,
    lower: Array,
    upper: Array,
    l1: Array,
    g: Array,
) -> list[Array]:
    direction = ops.narrowed(r) + ops.combination(b, S[:, : x.shape[0]])
    z = x - step * ops.xp.astype(direction, ops.real, copy=False)
    if l1 is not None:
        xp, is_zero = ops.xp, x == 0
        side = xp.where(is_zero, xp.where(xp.abs(g) > l1, -g, x), x)
        stays = ((side > 0) & (z > 0)) | ((side < 0) & (z < 0)) | (ops.constant(l1) == 0)
        z = xp.where(stays, z, ops.constant(0.0))
    return [z if lower is None else ops.clip(z, ops.constant(lower), ops.constant(upper))]
