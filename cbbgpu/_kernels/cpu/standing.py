"""Where one variable stands, against its bounds and the kink of an L1 penalty."""

import math

from .blocks import unless
from .compiler import compiled


@compiled
def _with_penalty(z: float, g: float, l1: float | None) -> tuple[float, bool, bool]:
    """The slope on the side where f may fall, whether z is at the kink, and whether that holds it."""
    if l1 is None:
        return g, False, False
    at_kink = (z == 0) & (l1 > 0)
    return g + math.copysign(l1, -g if z == 0 else z), at_kink, at_kink & (abs(g) <= l1)


@compiled
def standing(z: float, g: float, lower: float | None, upper: float, l1: float | None) -> tuple[bool, bool, float]:
    """Whether it is on a bound, whether it is held, and q."""
    if lower is None:
        return False, False, g
    slope, at_kink, held = _with_penalty(z, g, l1)
    held |= ((z == lower) & (slope > 0)) | ((z == upper) & (slope < 0))
    return (z == lower) | (z == upper) | at_kink, held, unless(held, slope)


@compiled
def slope_along(x: float, z: float, g: float, l1: float | None) -> float:
    """Its product with z - x is g s plus the change in the penalty, as long as the variable does not cross 0."""
    if l1 is None:
        return g
    return g + math.copysign(l1, x if z == 0 else z)
