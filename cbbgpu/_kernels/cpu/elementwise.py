"""What the compiled passes do to one variable. Numba compiles away the branch of an argument that is None."""

import math

import numpy as np

from ..._types import Array
from .compiler import inner


@inner
def clip(value: float, lower: float, upper: float) -> float:
    value = lower if value < lower else value  # written so that NaN passes through
    return upper if value > upper else value


@inner
def unless(condition: bool, value: Array) -> Array:
    return np.float32(0) * value if condition else value  # which keeps NaN


@inner
def weighted(value: float, weight: float | None) -> float:
    if weight is None:
        return value
    return weight * value


@inner
def unweighted(value: float, weight: float | None) -> float:
    if weight is None:
        return value
    return value / weight


@inner
def _with_penalty(z: float, g: float, l1: float | None) -> tuple[float, bool, bool]:
    """The slope on the side where f may fall, whether z is at the kink, and whether it stays there."""
    if l1 is None:
        return g, False, False
    at_kink = (z == 0) & (l1 > 0)
    return g + math.copysign(l1, -g if z == 0 else z), at_kink, at_kink & (abs(g) <= l1)


@inner
def activity(z: float, g: float, lower: float | None, upper: float, l1: float | None) -> tuple[bool, bool, float]:
    """Whether it is on a bound, whether it is active, and its projected gradient q."""
    if lower is None:
        return False, False, g
    slope, at_kink, is_active = _with_penalty(z, g, l1)
    is_active |= ((z == lower) & (slope > 0)) | ((z == upper) & (slope < 0))
    return (z == lower) | (z == upper) | at_kink, is_active, unless(is_active, slope)


@inner
def slope_along(x: float, z: float, g: float, l1: float | None) -> float:
    """Its product with z - x is g s plus the change in the penalty, as long as the variable does not cross 0."""
    if l1 is None:
        return g
    return g + math.copysign(l1, x if z == 0 else z)
