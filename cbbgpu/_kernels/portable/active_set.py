"""Which variables are on a bound or at the kink of an L1 penalty, and which of those are active."""

from typing import NamedTuple

from ..._types import Array
from ..definition import Box
from .arithmetic import Arithmetic


class ActiveSet(NamedTuple):
    on_bound: Array
    is_active: Array
    q: Array  # the projected gradient


def active_set(ops: Arithmetic, box: Box, z: Array, g: Array) -> ActiveSet:
    on_lower = z == box.lower
    on_upper = z == box.upper
    l1 = box.l1
    slope = g if l1 is None else g + signed(ops, l1, ops.xp.where(z == 0, -g, z))
    on_bound = on_lower | on_upper
    is_active = (on_lower & (slope > 0)) | (on_upper & (slope < 0))
    if l1 is not None:
        at_kink = (z == 0) & (ops.constant(l1) > 0)
        on_bound = on_bound | at_kink
        is_active = is_active | (at_kink & (ops.xp.abs(g) <= l1))
    return ActiveSet(on_bound, is_active, ops.unless(is_active, slope))


def signed(ops: Arithmetic, size: Array, sign: Array) -> Array:
    return ops.xp.copysign(ops.constant(size), sign)


def penalty(ops: Arithmetic, z: Array, l1: Array) -> Array:
    return ops.dot(*ops.widened(signed(ops, l1, z), z))


def slope_along(ops: Arithmetic, x: Array, z: Array, g: Array, l1: Array) -> Array:
    """Its product with z - x is g.s plus the change in the penalty, as long as no variable crosses 0."""
    return g + signed(ops, l1, ops.xp.where(z == 0, x, z))
