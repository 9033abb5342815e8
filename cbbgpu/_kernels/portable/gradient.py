"""The portable passes that every method has, and those of the methods that step along the gradient."""

from ..._records.totals import FreeTotals, GradientTrial, L1Totals, Products, ProxTotals
from ..._types import Array
from ..definition import Box
from ..interface import Move, Value
from .active_set import active_set, penalty, slope_along
from .arithmetic import Arithmetic


def step(ops: Arithmetic, x: Array, g: Array, step: float) -> Array:
    return x - step * g


def products(ops: Arithmetic, u: Array, v: Array) -> Products:
    u, v = ops.widened(u, v)
    return Products(uu=ops.dot(u, u), uv=ops.dot(u, v), vv=ops.dot(v, v), u_norm=ops.sup(u))


def measure(ops: Arithmetic, f: Value, g: Array, g_new: Array) -> FreeTotals:
    g, g_new, y = ops.widened(g, g_new, g_new - g)
    norm = ops.sup(g_new)
    return FreeTotals(f, ops.dot(g_new, g_new), ops.dot(g, y), ops.dot(y, y), norm, norm)


def step_box(ops: Arithmetic, box: Box, x: Array, g: Array, step: float, t: float) -> Array:
    lower = ops.constant(box.lower)
    upper = ops.constant(box.upper)
    # Shrinking the box about x, and not the step after it, survives a full step that overflows.
    low = ops.provided(t < 1, lambda: ops.xp.maximum(x + t * (lower - x), lower), lower)
    high = ops.provided(t < 1, lambda: ops.xp.minimum(x + t * (upper - x), upper), upper)
    return ops.clip(x - step * (g if box.weights is None else box.weights * g), low, high)


def measure_box(
    ops: Arithmetic, box: Box, f: Value, x: Array, g: Array, g_new: Array, step: float, t: float
) -> GradientTrial:
    z = step_box(ops, box, x, g, step, t)
    weights = box.weights
    s = z - x
    y = g_new - g
    on_bound, _, q = active_set(ops, box, z, g_new)
    moved = z != x
    y_free = ops.xp.where(on_bound & ~moved, ops.constant(0.0), y)
    s_scaled, y_scaled = (s, y_free) if weights is None else (s / weights, weights * y_free)
    g, s, y, y_free, s_scaled, y_scaled = ops.widened(g, s, y, y_free, s_scaled, y_scaled)
    grad_norm = ops.sup(q)
    return GradientTrial(
        f,
        slope=ops.dot(g, s),
        ss=ops.dot(s, s_scaled),
        sy=ops.dot(s, y),
        yy=ops.dot(y_free, y_scaled),
        grad_norm=grad_norm,
        direction_norm=grad_norm if weights is None else ops.sup(weights * q),
        blocked=ops.any(on_bound & moved),
    )


def step_l1(ops: Arithmetic, box: Box, x: Array, g: Array, step: float) -> Array:
    xp = ops.xp
    rate = step if box.weights is None else step * box.weights
    free = x - rate * g
    threshold = rate * ops.constant(box.l1)
    shrunk = xp.where(xp.abs(free) > threshold, free - xp.copysign(threshold, free), ops.constant(0.0))
    return ops.clip(shrunk, ops.constant(box.lower), ops.constant(box.upper))


def measure_l1(ops: Arithmetic, box: Box, f: Value, move: Move) -> L1Totals:
    x, z, g, g_new = move
    xp = ops.xp
    l1 = box.l1
    weights = box.weights
    on_bound, _, q = active_set(ops, box, z, g_new)
    s = z - x
    moved = z != x
    y = ops.unless(on_bound & ~moved, g_new - g)
    crossed = ((x < 0) & (z > 0)) | ((x > 0) & (z < 0))
    change = slope_along(ops, x, z, g, l1) * s - xp.where(crossed, 2 * l1 * xp.abs(x), ops.constant(0.0))
    s_scaled, y_scaled, p = (s, y, q) if weights is None else (s / weights, weights * y, weights * q)
    change, s, y, s_scaled, y_scaled = ops.widened(change, s, y, s_scaled, y_scaled)
    return L1Totals(
        f,
        penalty=penalty(ops, z, l1),
        slope=ops.sum(change),
        ss=ops.dot(s, s_scaled),
        sy=ops.dot(s, y),
        yy=ops.dot(y, y_scaled),
        grad_norm=ops.sup(q),
        direction_norm=ops.sup(p),
        blocked=ops.any(on_bound & moved),
    )


def measure_prox(ops: Arithmetic, f: Value, move: Move, rate: float) -> ProxTotals:
    s = move.z - move.x
    y = move.g_new - move.g
    subgradient_norm = ops.sup(y - rate * s)
    g, s, y = ops.widened(move.g, s, y)
    return ProxTotals(
        f,
        slope=ops.dot(g, s),
        ss=ops.dot(s, s),
        sy=ops.dot(s, y),
        yy=ops.dot(y, y),
        subgradient_norm=subgradient_norm,
        g_norm=ops.sup(move.g_new),
        z_norm=ops.sup(move.z),
    )
