"""The portable passes of conjugate gradients."""

from ..._types import Array
from .arithmetic import Arithmetic


def turn(ops: Arithmetic, x: Array, g: Array, d: Array, beta: float, step: float, weights: Array) -> list[Array]:
    p = g if weights is None else weights * g
    d = ops.provided(beta != 0, lambda: p + beta * d, p)
    return [d, x - step * d]


def measure_line(
    ops: Arithmetic, g: Array, g_new: Array, d: Array, p: Array, p_new: Array, weights: Array
) -> list[Array]:
    y = g_new - g
    if p is None and weights is None:
        g_new, d, y = ops.widened(g_new, d, y)
        p_new, scaled_y = g_new, y
    else:
        p_new, scaled_y = (weights * g_new, weights * y) if p is None else (p_new, p_new - p)
        g_new, d, y, p_new, scaled_y = ops.widened(g_new, d, y, p_new, scaled_y)
    return [
        ops.dot(d, g_new),
        ops.dot(d, y),
        ops.dot(g_new, p_new),
        ops.dot(g_new, scaled_y),
        ops.dot(y, scaled_y),
        ops.sup(g_new),
        ops.sup(p_new),
    ]
