"""The portable passes of the convergence test's probes."""

from ..._records.coefficients import Aim, Sieve
from ..._records.totals import LeftTotals, SizeTotals
from ..._types import Array
from ..definition import Box
from ..interface import DIAGONAL_RANGE, Move
from .active_set import active_set
from .arithmetic import Arithmetic


def sizes(
    ops: Arithmetic, box: Box, x: Array, z: Array, g: Array, diagonal: Array, q_scale: float, keeps_all: int
) -> SizeTotals:
    xp = ops.xp
    zero = ops.constant(0.0)
    l1 = ops.constant(box.l1)
    whole = g if box.lower is None else active_set(ops, box, x, g).q
    q = ops.provided(keeps_all == 0, lambda: xp.where(z != x, whole, zero), whole)
    scaled = xp.abs(q_scale * q)
    d = _in_metric(ops, box, diagonal, scaled)
    root = xp.sqrt(d)
    scaled, d, roots = ops.widened(scaled, d, root * xp.sqrt(root * xp.sqrt(xp.abs(x))))
    return SizeTotals(
        rate=ops.dot(scaled, d),
        weighted_root=ops.dot(scaled, roots),
        cleared_norm=ops.sup(whole - q),
        imbalance=zero if l1 is None else ops.sup(xp.where(l1 > 0, q / l1, zero)),
    )


def aim(ops: Arithmetic, box: Box, move: Move, diagonal: Array, sieve: Sieve, aim: Aim) -> tuple[Array, LeftTotals]:
    x, z, g, g_new = move
    xp = ops.xp
    zero = ops.constant(0.0)
    at_x = None if box.lower is None else active_set(ops, box, x, g)
    q = g if at_x is None else at_x.q
    scaled = xp.abs(aim.q_scale * q)
    is_cleared = xp.abs(g_new - g) > sieve.clearing_ratio * xp.abs(q)
    if at_x is not None:
        is_blocked = active_set(ops, box, z, g).on_bound
        is_cleared = is_cleared | at_x.is_active | (is_blocked & (scaled * xp.abs(z - x) <= sieve.clearing_fall))
    is_left = ops.provided(sieve.keeps_all == 0, lambda: (z != x) & ~is_cleared, ~is_cleared)

    size = xp.abs(x)
    least = aim.least_share * xp.where(size > aim.least_size, size, 0 * size + aim.least_size)
    distance = xp.maximum(aim.length * _in_metric(ops, box, diagonal, scaled), least)
    z = xp.where(q == 0, aim.idle_multiple * x, aim.multiple * x - xp.copysign(distance, q))
    if box.l1 is not None:
        crosses = ((x < 0) & (z > 0)) | ((x > 0) & (z < 0))
        z = xp.where(crosses & (ops.constant(box.l1) > 0), zero, z)
    if at_x is not None:
        z = ops.clip(z, ops.constant(box.lower), ops.constant(box.upper))
    z = xp.where(is_left, z, x)
    return z, LeftTotals(q_norm=ops.sup(xp.where(z != x, q, zero)), s_norm=ops.sup(z - x))


def rescale(ops: Arithmetic, x: Array, z: Array, diagonal: Array, factor: float, others: float) -> Array:
    least, most = ops.narrow_constants(1 / DIAGONAL_RANGE, DIAGONAL_RANGE)
    wide = ops.cast(diagonal, ops.real)
    return ops.clip(ops.narrowed(ops.xp.where(z != x, factor * wide, others * wide)), least, most)


def _in_metric(ops: Arithmetic, box: Box, diagonal: Array, values: Array) -> Array:
    values = values if box.weights is None else box.weights * values
    return values if diagonal is None else ops.cast(diagonal, ops.real) * values
