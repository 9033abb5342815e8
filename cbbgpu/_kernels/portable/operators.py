"""The portable passes that surround an operator."""

from ..._records.totals import AlongTotals, PreconditionedTotals, ScaledTotals
from ..._types import Array
from ..definition import Box
from ..interface import OUTWARD, Gate, Pairs, Value
from .active_set import active_set
from .arithmetic import Arithmetic


def gate(
    ops: Arithmetic,
    box: Box,
    gate: Gate,
    v: Array,
    origin: Array,
    diagonal: Array,
    scale: float,
    inverts: int,
    out: Array,
) -> Array:
    xp = ops.xp
    zero = ops.constant(0.0)
    v = ops.cast(v, ops.real)
    values = scale * (v if origin is None else v - origin)
    for squares in (box.weights, diagonal):
        if squares is not None:
            root = ops.cast(xp.sqrt(squares), ops.real)
            values = values * ops.provided(inverts != 0, lambda root=root: 1 / root, root)  # type: ignore[misc]
    if box.lower is not None:
        values = xp.where(active_set(ops, box, gate.x, gate.g).is_active, zero, values)
    if gate.unused is not None:
        values = xp.where((gate.unused != 0) & (gate.g == 0), zero, values)
    if gate.z is not None:
        values = xp.where(gate.z == gate.x, zero, values)
    return values if out is None else ops.cast(values, out.dtype)


def measure_scaled(
    ops: Arithmetic, box: Box, f: Value, x: Array, g: Array, g_new: Array, p: Array, p_new: Array, step: float
) -> ScaledTotals:
    u = p
    y = g_new - g
    q = g_new
    blocked = ops.constant(0.0)
    if box.lower is not None:
        free = x - step * p
        z = ops.clip(free, ops.constant(box.lower), ops.constant(box.upper))
        on_bound, _, q = active_set(ops, box, z, g_new)
        u = ops.xp.where(z == free, p, (x - z) / step)
        y = ops.unless(on_bound & (z == x), y)
        blocked = ops.any(on_bound & (z != x))
    g, g_new, u, y, p_new, scaled_y = ops.widened(g, g_new, u, y, p_new, p_new - p)
    sums = ops.dot(g, u), ops.dot(u, y), ops.dot(y, scaled_y), ops.dot(g_new, p_new)
    return ScaledTotals(f, *sums, ops.sup(q), ops.sup(p_new), blocked)


def adopt_residual(
    ops: Arithmetic, r: Array, g: Array, unused: Array, Cr: Array, Cy: Array, pairs: Pairs, scale: float
) -> tuple[Array, PreconditionedTotals]:
    xp = ops.xp
    zero, one = ops.narrow_constants(0.0, 1.0)
    diagonal = one if pairs.diagonal is None else pairs.diagonal
    root = xp.sqrt(diagonal)
    is_marked = xp.abs(r) > OUTWARD / 2
    is_shut_out = is_marked if unused is None else is_marked | ((unused != 0) & (g == 0))
    new = xp.where(is_shut_out, zero, root * ops.narrowed(scale * ops.cast(Cr, ops.real)))
    y = root * pairs.last_y
    totals = PreconditionedTotals(
        wr=ops.dot(ops.narrowed(r), new / diagonal),
        ss=ops.dot(pairs.last_s, pairs.last_s / diagonal),
        yy=ops.dot(y, y if Cy is None else ops.narrowed(scale * ops.cast(Cy, ops.real))),
        spread=ops.dot(xp.abs(pairs.last_s), xp.abs(pairs.last_y)),
        Yr=ops.row_dots(ops.rows(pairs.Y, new), new),
        r_norm=ops.sup(new),
    )
    return xp.where(is_marked, r, ops.cast(new, ops.real)), totals


def sizes_along(ops: Arithmetic, box: Box, gate: Gate, direction: Array, q_scale: float, scale: float) -> AlongTotals:
    xp = ops.xp
    x, g, _, z = gate
    whole = g if box.lower is None else active_set(ops, box, x, g).q
    q = whole if z is None else xp.where(z != x, whole, ops.constant(0.0))
    d = scale * ops.cast(direction, ops.real)
    root = xp.sqrt(xp.abs(d))
    scaled, d, roots = ops.widened(q_scale * q, d, root * xp.sqrt(root * xp.sqrt(xp.abs(x))))
    size = xp.abs(scaled)
    return AlongTotals(ops.dot(scaled, d), ops.dot(size, xp.abs(d)), ops.dot(size, roots), ops.sup(whole - q))


def aim_along(ops: Arithmetic, box: Box, x: Array, z: Array, direction: Array, length: float) -> Array:
    target = x - length * ops.cast(direction, ops.real)
    if box.lower is not None:
        target = ops.clip(target, ops.constant(box.lower), ops.constant(box.upper))
    return ops.xp.where(ops.xp.abs(target - x) > ops.xp.abs(z - x), target, z)
