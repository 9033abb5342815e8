"""Where each variable stands, against its bounds and the kink of an L1 penalty."""

from typing import NamedTuple

from ..._types import Array
from .arithmetic import Arithmetic


class Standing(NamedTuple):
    on_bound: Array
    held: Array
    q: Array


def standing(ops: Arithmetic, z: Array, g: Array, lower: Array, upper: Array, l1: Array = None) -> Standing:
    on_lower, on_upper = z == lower, z == upper
    slope = g if l1 is None else g + signed(ops, l1, ops.xp.where(z == 0, -g, z))
    on_bound, held = on_lower | on_upper, (on_lower & (slope > 0)) | (on_upper & (slope < 0))
    if l1 is not None:
        at_kink = (z == 0) & (ops.constant(l1) > 0)
        on_bound, held = on_bound | at_kink, held | (at_kink & (ops.xp.abs(g) <= l1))
    return Standing(on_bound, held, ops.unless(held, slope))


def signed(ops: Arithmetic, size: Array, sign: Array) -> Array:
    return ops.xp.copysign(ops.constant(size), sign)


def penalty(ops: Arithmetic, z: Array, l1: Array) -> Array:
    return ops.dot(*ops.widened(signed(ops, l1, z), z))


def slope_along(ops: Arithmetic, x: Array, z: Array, g: Array, l1: Array) -> Array:
    """Its product with z - x is g.s plus the change in the penalty, as long as no variable crosses 0."""
    return g + signed(ops, l1, ops.xp.where(z == 0, x, z))
