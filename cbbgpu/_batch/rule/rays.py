"""The probes of `_solver/stopping/rays.py`, one at a time. A row's `length` is the factor on x."""

import math
from typing import NamedTuple

from ..._solver.stopping.criteria import is_fading, is_regular_near_zero
from ..._solver.stopping.rays import FARTHEST
from ..._solver.stopping.words import Flag, Real, larger, where
from .row import INFINITY, NEAR_ORIGIN, ORIGIN, Row, Settings
from .variables import StepTotals


class Ray(NamedTuple):
    is_at_origin: Flag  # the probe is a minimiser at 0
    has_levelled: Flag  # f falls to a limit at infinity
    fall: Real  # by this much
    goes_on: Flag  # with another probe along the ray


def judge_ray(row: Row, probing: Flag, rise: Real, step: StepTotals, settings: Settings) -> Ray:
    eps = settings.eps
    is_no_higher = rise <= 8 * eps * abs(row.f)
    is_falling = (rise < math.inf) & (step.path_slope <= 0)
    share = step.norm / row.norm
    goes_to_origin = probing & (row.phase == NEAR_ORIGIN) & is_falling & is_regular_near_zero(share, settings)
    is_at_origin = probing & (row.phase == ORIGIN) & is_no_higher & (step.norm == 0)

    is_levelling = probing & (row.phase == INFINITY) & is_no_higher & is_falling & is_fading(share, row.length)
    fall = larger(-rise, 8 * eps * abs(row.f + rise))
    goes_out = is_levelling & (step.path_slope < 0) & (row.length * row.length <= settings.largest**FARTHEST)
    has_levelled = is_levelling & ~goes_out & (-step.path_slope <= eps * fall)
    row.phase = where(goes_to_origin, ORIGIN, row.phase)
    row.length = where(goes_to_origin, 0.0, where(goes_out, row.length * row.length, row.length))
    return Ray(is_at_origin, has_levelled, fall, goes_to_origin | goes_out)
