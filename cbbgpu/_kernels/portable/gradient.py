"""The portable passes of the methods that step along the gradient."""

from ..._types import Array
from .arithmetic import Arithmetic
from .standing import penalty, slope_along, standing


def step(ops: Arithmetic, x: Array, g: Array, step: float) -> list[Array]:
    return [x - step * g]


def step_box(
    ops: Arithmetic, x: Array, g: Array, step: float, t: float, lower: Array, upper: Array, weights: Array
) -> list[Array]:
    lower, upper = ops.constant(lower), ops.constant(upper)
    # Shrinking the box about x, and not the step after it, survives a full step that overflows.
    low = ops.provided(t < 1, lambda: ops.xp.maximum(x + t * (lower - x), lower), lower)
    high = ops.provided(t < 1, lambda: ops.xp.minimum(x + t * (upper - x), upper), upper)
    return [ops.clip(x - step * (g if weights is None else weights * g), low, high)]


def measure(ops: Arithmetic, g: Array, g_new: Array) -> list[Array]:
    g, g_new, y = ops.widened(g, g_new, g_new - g)
    return [ops.dot(g_new, g_new), ops.dot(g, y), ops.dot(y, y), ops.sup(g_new)]


def measure_box(
    ops: Arithmetic, x: Array, g: Array, g_new: Array, step: float, t: float, lower: Array, upper: Array, weights: Array
) -> list[Array]:
    xp, lower, upper = ops.xp, ops.constant(lower), ops.constant(upper)
    (z,) = step_box(ops, x, g, step, t, lower, upper, weights)
    s, y = z - x, g_new - g
    (on_bound, _, q), moved = standing(ops, z, g_new, lower, upper), z != x
    y_free = xp.where(on_bound & ~moved, ops.constant(0.0), y)
    grad_norm = direction_norm = ops.sup(q)
    s_scaled, y_scaled = s, y_free
    if weights is not None:
        s_scaled, y_scaled = s / weights, weights * y_free
        direction_norm = ops.sup(weights * q)
    blocked = ops.any(on_bound & moved)
    g, s, y, y_free, s_scaled, y_scaled = ops.widened(g, s, y, y_free, s_scaled, y_scaled)
    return [
        ops.dot(g, s),
        ops.dot(s, s_scaled),
        ops.dot(s, y),
        ops.dot(y_free, y_scaled),
        *ops.widened(grad_norm, direction_norm),
        blocked,
    ]


def step_l1(
    ops: Arithmetic, x: Array, g: Array, step: float, lower: Array, upper: Array, weights: Array, l1: Array
) -> list[Array]:
    xp, rate = ops.xp, step if weights is None else step * weights
    free, threshold = x - rate * g, rate * ops.constant(l1)
    shrunk = xp.where(xp.abs(free) > threshold, free - xp.copysign(threshold, free), ops.constant(0.0))
    return [ops.clip(shrunk, ops.constant(lower), ops.constant(upper))]


def measure_l1(
    ops: Arithmetic, x: Array, z: Array, g: Array, g_new: Array, lower: Array, upper: Array, weights: Array, l1: Array
) -> list[Array]:
    xp, (on_bound, _, q), s, moved = ops.xp, standing(ops, z, g_new, lower, upper, l1), z - x, z != x
    y, crossed = ops.unless(on_bound & ~moved, g_new - g), ((x < 0) & (z > 0)) | ((x > 0) & (z < 0))
    change = slope_along(ops, x, z, g, l1) * s - xp.where(crossed, 2 * l1 * xp.abs(x), ops.constant(0.0))
    s_scaled, y_scaled, p = (s, y, q) if weights is None else (s / weights, weights * y, weights * q)
    change, s, y, s_scaled, y_scaled = ops.widened(change, s, y, s_scaled, y_scaled)
    sums = penalty(ops, z, l1), ops.sum(change), ops.dot(s, s_scaled), ops.dot(s, y), ops.dot(y, y_scaled)
    return [*sums, *ops.widened(ops.sup(q), ops.sup(p)), ops.any(on_bound & moved)]


def measure_prox(ops: Arithmetic, x: Array, z: Array, g: Array, g_new: Array, rate: float) -> list[Array]:
    s, y = z - x, g_new - g
    norms = ops.widened(ops.sup(y - rate * s), ops.sup(g_new), ops.sup(z))
    g, s, y = ops.widened(g, s, y)
    return [ops.dot(g, s), ops.dot(s, s), ops.dot(s, y), ops.dot(y, y), *norms]


def measure_scaled(ops: Arithmetic, g: Array, g_new: Array, p: Array, p_new: Array) -> list[Array]:
    g_new, p, p_new, y, scaled_y = ops.widened(g_new, p, p_new, g_new - g, p_new - p)
    return [ops.dot(g_new, p_new), ops.dot(p, y), ops.dot(y, scaled_y), ops.sup(g_new), ops.sup(p_new)]


def products(ops: Arithmetic, u: Array, v: Array) -> list[Array]:
    u, v = ops.widened(u, v)
    return [ops.dot(u, u), ops.dot(u, v), ops.dot(v, v), ops.sup(u)]


def sizes(ops: Arithmetic, x: Array, g: Array, lower: Array, upper: Array, l1: Array, scale: float) -> list[Array]:
    xp, zero = ops.xp, ops.constant(0.0)
    q = g if lower is None else standing(ops, x, g, lower, upper, l1).q
    imbalance = 0 * q if l1 is None else xp.where(ops.constant(l1) > 0, q / ops.constant(l1), zero)
    norms = ops.widened(ops.sup(xp.where(q != 0, x, zero)), ops.sup(x), ops.sup(imbalance))
    q, root, is_free = ops.widened(scale * q, xp.sqrt(xp.sqrt(xp.abs(x))), xp.astype(q != 0, ops.real))
    return [ops.dot(q, q), ops.dot(q * q, root), ops.sum(is_free), ops.dot(is_free, root), *norms]
