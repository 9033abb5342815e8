"""The portable passes of L-BFGS. They take every row of S and Y; one that is not in use has the coefficient 0."""

from ..._records.coefficients import Coefficients, Edges, PairUpdate, Rescaling, Residual, Scales
from ..._records.totals import PairTotals, ResidualTotals
from ..._types import Array
from ..definition import Box
from ..interface import DIAGONAL_RANGE, LEAST_DIVISOR, OUTWARD, Move, NewRows, Pairs, Value
from .active_set import ActiveSet, active_set, penalty, slope_along
from .arithmetic import Arithmetic


def step_pairs(
    ops: Arithmetic, box: Box, x: Array, g: Array, r: Array, pairs: Pairs, b: Coefficients, step: float
) -> Array:
    direction = ops.narrowed(r) + ops.combination(b, ops.rows(pairs.S, x))
    z = x - step * ops.cast(direction, ops.real)
    if box.l1 is not None:
        xp = ops.xp
        side = xp.where(x == 0, xp.where(xp.abs(g) > box.l1, -g, x), x)
        stays = ((side > 0) & (z > 0)) | ((side < 0) & (z < 0)) | (ops.constant(box.l1) == 0)
        z = xp.where(stays, z, ops.constant(0.0))
    return z if box.lower is None else ops.clip(z, ops.constant(box.lower), ops.constant(box.upper))


def measure_pairs(
    ops: Arithmetic, box: Box, f: Value, move: Move, pairs: Pairs, scales: Scales, edges: Edges
) -> PairTotals:
    x, z, g, g_new = move
    x_scale, g_scale = scales
    dot = ops.dot
    diagonal = pairs.diagonal
    s = z - x
    y = g_new - g
    q = g_new
    on_bound = stayed = None
    if box.lower is not None:
        on_bound, _, q = active_set(ops, box, z, g_new)
        stayed = on_bound & (z == x)
        y = ops.unless(stayed, y)
    grad_norm = ops.sup(q)
    wide_g, wide_s, wide_y = ops.widened(g if box.l1 is None else slope_along(ops, x, z, g, box.l1), s, y)
    s = ops.narrowed(x_scale * s)
    y = ops.narrowed(g_scale * y)
    q = ops.narrowed(g_scale * q)
    s_scaled, y_scaled = (s, y) if diagonal is None else (ops.quotient(s, diagonal), y * diagonal)
    sq = dot(s, q)
    S = ops.rows(pairs.S, s)
    return PairTotals(
        f,
        slope=dot(wide_g, wide_s),
        sy=dot(wide_s, wide_y),
        penalty=ops.constant(0.0) if box.l1 is None else penalty(ops, z, box.l1),
        path=sq if on_bound is None else dot(ops.unless(on_bound, s), q),
        sq=sq,
        s_last_y=dot(s, pairs.last_y),
        ss=dot(s, s_scaled),
        ss_last=dot(pairs.last_s, s_scaled),
        yy=dot(y, y_scaled),
        yy_last=dot(pairs.last_y, y_scaled),
        Sq=ops.row_dots(S, q),
        Sy=ops.row_dots(S, y),
        part_qq=[]
        if edges is None
        else ops.part_dots(q if stayed is None else ops.unless(stayed, q), q * diagonal, edges),
        part_yy=[] if edges is None else ops.part_dots(y, y_scaled, edges),
        grad_norm=grad_norm,
    )


def residual(
    ops: Arithmetic, box: Box, z: Array, g_new: Array, pairs: Pairs, residual: Residual
) -> tuple[Array, ResidualTotals]:
    at_z = _active_set(ops, box, z, g_new)
    r = _form_residual(ops, at_z, g_new, pairs.Y, pairs.last_y, pairs.diagonal, residual)
    return _marked(ops, box, z, at_z, r), _residual_totals(ops, pairs, r)


def store_pair(
    ops: Arithmetic,
    box: Box,
    move: Move,
    pairs: Pairs,
    scales: Scales,
    update: PairUpdate,
    rescaling: Rescaling,
    residual: Residual,
) -> tuple[Array, Array, Array, Array, ResidualTotals]:
    at_z = _active_set(ops, box, move.z, move.g_new)
    diagonal, s, y = _form_pair(ops, at_z, move, pairs, scales, update, rescaling)
    r = _form_residual(ops, at_z, move.g_new, pairs.Y, y, diagonal, residual)
    return _marked(ops, box, move.z, at_z, r), diagonal, s, y, _totals_with_pair(ops, pairs.Y, diagonal, s, y, r)


# The same two passes in stages, for JAX. Each stage finds in its arguments what the one before has written.


def form_residual(ops: Arithmetic, box: Box, z: Array, g_new: Array, pairs: Pairs, residual: Residual) -> Array:
    at_z = _active_set(ops, box, z, g_new)
    return ops.cast(_form_residual(ops, at_z, g_new, pairs.Y, pairs.last_y, pairs.diagonal, residual), ops.real)


def measure_residual(ops: Arithmetic, pairs: Pairs, r: Array) -> ResidualTotals:
    return _residual_totals(ops, pairs, ops.narrowed(r))


def mark_residual(ops: Arithmetic, box: Box, z: Array, g_new: Array, r: Array) -> Array:
    return _marked(ops, box, z, _active_set(ops, box, z, g_new), r)


def form_pair(
    ops: Arithmetic, box: Box, move: Move, pairs: Pairs, scales: Scales, update: PairUpdate, rescaling: Rescaling
) -> tuple[Array, Array, Array]:
    return _form_pair(ops, _active_set(ops, box, move.z, move.g_new), move, pairs, scales, update, rescaling)


def form_residual_with_pair(
    ops: Arithmetic, box: Box, move: Move, pairs: Pairs, residual: Residual, rows: NewRows
) -> Array:
    return form_residual(ops, box, move.z, move.g_new, pairs._replace(last_y=rows.new_y), residual)


def measure_residual_with_pair(ops: Arithmetic, move: Move, pairs: Pairs, rows: NewRows) -> ResidualTotals:
    return _totals_with_pair(ops, pairs.Y, pairs.diagonal, *rows, ops.narrowed(move.x))


def mark_residual_with_pair(ops: Arithmetic, box: Box, move: Move) -> Array:
    return mark_residual(ops, box, move.z, move.g_new, r=move.x)


def _form_pair(
    ops: Arithmetic,
    at_z: ActiveSet | None,
    move: Move,
    pairs: Pairs,
    scales: Scales,
    update: PairUpdate,
    rescaling: Rescaling,
) -> tuple[Array, Array, Array]:
    """The new D, s and y."""
    x, z, g, g_new = move
    diagonal = pairs.diagonal
    y = g_new - g if at_z is None else ops.unless(at_z.on_bound & (z == x), g_new - g)
    s = ops.narrowed(scales.x_scale * (z - x)) - update.s_mix * pairs.last_s
    y = ops.narrowed(scales.g_scale * y) - update.y_mix * pairs.last_y
    if diagonal is None:
        return None, s, y
    one, least_divisor, least, most = ops.narrow_constants(1.0, LEAST_DIVISOR, 1 / DIAGONAL_RANGE, DIAGONAL_RANGE)
    divisor = one - (update.shrink * s) * (s / diagonal) + (update.stretch * y) * (y * diagonal)
    diagonal = diagonal / ops.xp.maximum(divisor, least_divisor)
    if rescaling.edges is not None:
        diagonal = ops.times_by_part(diagonal, rescaling.factors, rescaling.edges)
    return ops.clip(diagonal, least, most), s, y


def _active_set(ops: Arithmetic, box: Box, z: Array, g_new: Array) -> ActiveSet | None:
    return None if box.lower is None else active_set(ops, box, z, g_new)


def _form_residual(
    ops: Arithmetic, at_z: ActiveSet | None, g_new: Array, Y: Array, newest_y: Array, D: Array, residual: Residual
) -> Array:
    """D (q - Y a), in float32."""
    q = ops.narrowed(residual.q_scale * (g_new if at_z is None else at_z.q))
    r = q - ops.combination(residual.a, ops.rows(Y, q)) - residual.newest_a * newest_y
    return r if D is None else D * r


def _residual_totals(ops: Arithmetic, pairs: Pairs, r: Array) -> ResidualTotals:
    zero = ops.constant(0.0)
    Yr = ops.row_dots(ops.rows(pairs.Y, r), r)
    return ResidualTotals(ops.dot(pairs.last_y, r), zero, zero, zero, Yr=Yr, r_norm=ops.sup(r))


def _totals_with_pair(ops: Arithmetic, Y: Array, diagonal: Array, s: Array, y: Array, r: Array) -> ResidualTotals:
    dot = ops.dot
    return ResidualTotals(
        yr=dot(y, r),
        ss=dot(s, s if diagonal is None else ops.quotient(s, diagonal)),
        yy=dot(y, y if diagonal is None else y * diagonal),
        spread=dot(abs(s), abs(y)),
        Yr=ops.row_dots(ops.rows(Y, r), r),
        r_norm=ops.sup(r),
    )


def _marked(ops: Arithmetic, box: Box, z: Array, at_z: ActiveSet | None, r: Array) -> Array:
    """r in x's dtype, and OUTWARD where a variable is active."""
    r = ops.cast(r, ops.real)
    if at_z is None:
        return r
    return ops.xp.where(at_z.is_active, ops.xp.where(z == box.upper, ops.constant(-OUTWARD), ops.constant(OUTWARD)), r)
