"""Probes along the ray through x, for a minimum at 0 or at infinity. No test in proportion to x passes on the way."""

import math

from ..._records.totals import RayPoint
from ..point import Point
from ..precision import Precision
from . import criteria
from .criteria import MUCH
from .probes import Probes

FARTHEST = 0.35  # x is sent towards infinity by factors up to this power of the largest number


def fall_to_the_origin(precision: Precision, point: Point, probes: Probes) -> float | None:
    """If 0 is the minimiser for which x is heading. It is then the last point evaluated.

    From far away, a maximum or a saddle at 0 can look like a minimum. So near 0, f must still rise towards x.
    """
    near = probes.multiple(precision.eps**2)
    if not (near.slope >= 0 and criteria.is_regular_near_zero(near.grad_norm / point.grad_norm, precision)):
        return None
    origin = probes.multiple(0.0)
    return point.f - origin.f if origin.grad_norm == 0 and _is_no_higher(precision, point, origin) else None


def fall_to_a_limit(precision: Precision, point: Point, probes: Probes) -> float | None:
    """How far f falls as x grows in proportion, if it levels off.

    It starts close to x, and goes on only while f does run away. It then looks as far as the dtype allows, since a
    logarithm that turns f round may show very late.
    """
    factor = 1 + 1 / MUCH
    while True:
        far = probes.multiple(factor)
        is_fading = far.slope <= 0 and criteria.is_fading(far.grad_norm / point.grad_norm, factor)
        if not (is_fading and _is_no_higher(precision, point, far)):
            return None
        factor *= factor
        if far.slope == 0 or factor > precision.largest**FARTHEST:
            fall = max(point.f - far.f, criteria.last_digits(far.f, precision))
            return fall if -far.slope <= precision.eps * fall else None


def _is_no_higher(precision: Precision, point: Point, other: RayPoint) -> bool:
    return -math.inf < other.f <= point.f + criteria.last_digits(point.f, precision)
