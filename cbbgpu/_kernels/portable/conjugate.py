"""The portable passes of conjugate gradients."""

from ..._records.totals import ConjugateTotals
from ..._types import Array
from ..definition import Box
from ..interface import Value
from .arithmetic import Arithmetic


def step_conjugate(
    ops: Arithmetic, box: Box, x: Array, g: Array, d: Array, beta: float, step: float
) -> tuple[Array, Array]:
    p = g if box.weights is None else box.weights * g
    d = ops.provided(beta != 0, lambda: p + beta * d, p)
    return d, x - step * d


def measure_line(
    ops: Arithmetic, box: Box, f: Value, g: Array, g_new: Array, d: Array, p: Array, p_new: Array
) -> ConjugateTotals:
    y = g_new - g
    weights = box.weights
    if p is None and weights is None:
        g_new, d, y = ops.widened(g_new, d, y)
        p_new = g_new
        scaled_y = y
    else:
        p_new, scaled_y = (weights * g_new, weights * y) if p is None else (p_new, p_new - p)
        g_new, d, y, p_new, scaled_y = ops.widened(g_new, d, y, p_new, scaled_y)
    return ConjugateTotals(
        f,
        dg=ops.dot(d, g_new),
        dy=ops.dot(d, y),
        gg=ops.dot(g_new, p_new),
        gy=ops.dot(g_new, scaled_y),
        yy=ops.dot(y, scaled_y),
        grad_norm=ops.sup(g_new),
        direction_norm=ops.sup(p_new),
    )
