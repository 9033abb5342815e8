"""Probes along the ray through x, for a minimum at 0 or at infinity. No test in proportion to x passes on the way."""

import math

from ..._records.totals import RayPoint
from ..point import Point
from ..precision import Precision
from .probes import Probes

LINEAR = 0.3  # the gradient is linear in x, down to 0, if it keeps this share of its ratio to x
OUTWARD = 32.0  # the first factor by which x is sent towards infinity
FARTHEST = 0.35  # and the last is within this power of the largest number


def fall_to_the_origin(precision: Precision, point: Point, probes: Probes) -> float | None:
    """If 0 is the minimiser for which x is heading. It is then the last point evaluated.

    From far away, a maximum or a saddle at 0 can look like a minimum. So near 0, f must still rise towards x, and must
    be either the quadratic that it is at x, or have no quadratic part at all.
    """
    shrink = precision.eps**2
    near = probes.multiple(shrink)
    share = near.grad_norm / point.grad_norm / shrink
    if not (near.slope >= 0 and (share <= shrink**0.5 or LINEAR <= share <= shrink**-0.5)):
        return None
    origin = probes.multiple(0.0)
    return point.f - origin.f if origin.grad_norm == 0 and _is_no_higher(precision, point, origin) else None


def fall_to_a_limit(precision: Precision, point: Point, probes: Probes) -> float | None:
    """How far f falls as x grows in proportion, if it levels off.

    It looks as far as the dtype allows, since a logarithm that turns f round may show very late.
    """
    factor = OUTWARD
    while True:
        far = probes.multiple(factor)
        is_fading = far.slope <= 0 and far.grad_norm <= point.grad_norm * factor**-1.5
        if not (is_fading and _is_no_higher(precision, point, far)):
            return None
        factor *= factor
        if far.slope == 0 or factor > precision.largest**FARTHEST:
            fall = max(point.f - far.f, 8 * precision.eps * abs(far.f))
            return fall if -far.slope <= precision.eps * fall else None


def _is_no_higher(precision: Precision, point: Point, other: RayPoint) -> bool:
    return -math.inf < other.f <= point.f + 8 * precision.eps * abs(point.f)
