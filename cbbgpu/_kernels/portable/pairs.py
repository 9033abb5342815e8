"""The portable passes of L-BFGS. They take every row of S and Y; one that is not in use has the coefficient 0."""

from collections.abc import Sequence

from ..._types import Array
from ..interface import DIAGONAL_RANGE, LEAST_DIVISOR, OUTWARD
from .arithmetic import Arithmetic


def measure_pairs(
    ops: Arithmetic,
    x: Array,
    z: Array,
    g: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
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
        on_bound = (z == lower) | (z == upper)
        y, q = _unless(ops, on_bound & (z == x), y), _unless(ops, _is_held(z, g_new, lower, upper), g_new)
    q_norm = ops.sup(q)
    grad_norm = q_norm if lower is None else ops.sup(ops.clip(g_new, z - upper, z - lower))
    wide_g, wide_s, wide_y = ops.widened(g, s, y)
    s, y, q = ops.narrowed(x_scale * s), ops.narrowed(g_scale * y), ops.narrowed(g_scale * q)
    s_scaled, y_scaled = (s, y) if diagonal is None else (s / diagonal, y * diagonal)
    sq, S = s @ q, S[:, : s.shape[0]]
    path = sq if on_bound is None else _unless(ops, on_bound, s) @ q
    sums = ops.together(path, sq, s @ last_y, s @ s_scaled, last_s @ s_scaled, y @ y_scaled, last_y @ y_scaled)
    return [wide_g @ wide_s, wide_s @ wide_y, sums, *ops.as_totals(S @ q, S @ y, grad_norm, q_norm)]


def residual(
    ops: Arithmetic,
    z: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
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
    held = None if lower is None else _is_held(z, g_new, lower, upper)
    r = ops.narrowed(q_scale * (g_new if held is None else _unless(ops, held, g_new)))
    r = r - ops.combination(a, Y) - last_a * last_y
    r = r if diagonal is None else diagonal * r
    marked = xp.astype(r, ops.real, copy=False)
    if held is not None:
        marked = xp.where(held, xp.copysign(ops.constant(OUTWARD), g_new), marked)
    return [marked, *ops.as_totals(last_y @ r, Y @ r, ops.sup(r))]


def store_pair(
    ops: Arithmetic,
    z: Array,
    g_new: Array,
    lower: Array,
    upper: Array,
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
        y = _unless(ops, ((z == lower) | (z == upper)) & (z == x), y)
    s, y = ops.narrowed(x_scale * (z - x)) - s_mix * last_s, ops.narrowed(g_scale * y) - y_mix * last_y
    s_scaled, y_scaled = s, y
    if diagonal is not None:
        divisor = 1 - (shrink * s) * (s / diagonal) + (stretch * y) * (y * diagonal)
        limits = (ops.constant(limit, xp.float32) for limit in (1 / DIAGONAL_RANGE, DIAGONAL_RANGE))
        diagonal = ops.clip(diagonal / xp.maximum(divisor, ops.constant(LEAST_DIVISOR, xp.float32)), *limits)
        s_scaled, y_scaled = s / diagonal, y * diagonal
    r, yr, Yr, r_norm = residual(ops, z, g_new, lower, upper, diagonal, q_scale, Y, count, skip, a, last_a, y)
    return [r, diagonal, s, y, yr, ops.together(s @ s_scaled, y @ y_scaled, xp.abs(s) @ xp.abs(y)), Yr, r_norm]


def adopt_residual(
    ops: Arithmetic, r: Array, Cr: Array, Cy: Array, scale: float, Y: Array, count: int, last_y: Array
) -> list[Array]:
    w, r = ops.narrowed(r), ops.narrowed(scale * Cr)
    yy = last_y @ (0 * last_y if Cy is None else ops.narrowed(scale * Cy))
    totals = ops.as_totals(w @ r, yy, Y[:, : r.shape[0]] @ r, ops.sup(r))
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
) -> list[Array]:
    direction = ops.narrowed(r) + ops.combination(b, S[:, : x.shape[0]])
    z = x - step * ops.xp.astype(direction, ops.real, copy=False)
    return [z if lower is None else ops.clip(z, ops.constant(lower), ops.constant(upper))]


def _is_held(z: Array, g: Array, lower: Array, upper: Array) -> Array:
    return ((z == lower) & (g > 0)) | ((z == upper) & (g < 0))


def _unless(ops: Arithmetic, condition: Array, values: Array) -> Array:
    """0 where the condition holds, unless the value is NaN or inf, which must still be seen."""
    return ops.xp.where(condition, 0 * values, values)
