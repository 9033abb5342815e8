"""When to give up: no progress is left, f has no bottom, or the gradient does not belong to f."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..._status import Status
from ..point import Point
from ..precision import Precision
from ..rounding import Rounding
from ..trial import Trial

# Iterations without progress that make a stall. A long run gets as many as its progress took.
_STALL_WINDOW = 100
_DOUBT = 3  # times as many, while f or the gradient still has digits left
# f is unbounded once it has fallen by the first of these times its scale at x0, and x has grown by the second.
PLUNGE = 1e20
FAR = 1e6
# This many trials in a row, over this range of t, must contradict the gradient before it is blamed.
WITNESSES = 4
_WITNESS_RANGE = 30.0
# A trial's end slope is its first slope plus s.y, so it has that one's rounding. Beside a pole, that is all it has.
END_SLOPE_ULPS = 4.0


@dataclass(slots=True, kw_only=True)
class Stalls:
    """The loop notes each accepted point, and the search what stood in its way."""

    nit: int = 0  # the last iteration that made progress
    f: float  # the last f that was progress
    grad_norm: float  # and the last such gradient norm
    not_finite_nit: int = -1  # the last iteration whose step was limited by a trial that was not finite
    null_steps: int = 0  # steps too short to move x, since the gradient norm last made progress
    saw_minus_infinity: bool = False  # at any trial
    has_run_off: bool = False  # the last step was vast, lowered f, and could have been no longer

    def start_afresh(self, point: Point) -> None:
        self.nit = point.nit
        self.f = point.f
        self.grad_norm = point.grad_norm
        self.null_steps = 0

    def note(self, precision: Precision, point: Point, noise: float, accepted: Trial, shortened: bool) -> None:
        """Progress is an f, or a gradient norm, lower than before by more than chance."""
        # A search that keeps backing off can creep for ever, but a full step down an even slope always counts.
        f = point.f
        if f < self.f - noise and (
            f < self.f - precision.near_rounding * point.scale_of(f)
            or (not shortened and accepted.end_slope < 0.5 * accepted.slope)
        ):
            self.f = f
            self.nit = point.nit
        mostly_noise = point.grad_norm < 1e3 * precision.eps * point.grad_norm_start
        if point.grad_norm < (0.5 if mostly_noise else 0.9) * self.grad_norm:
            self.grad_norm = point.grad_norm
            self.nit = point.nit
            self.null_steps = 0

    def has_stalled(self, precision: Precision, point: Point, rounding: Rounding) -> bool:
        idle = point.nit - self.nit
        if idle < _STALL_WINDOW and self.null_steps < _STALL_WINDOW:
            return False
        window = max(_STALL_WINDOW, self.nit)
        if not rounding.is_reached or self.grad_norm > math.sqrt(precision.eps) * point.grad_norm_start:
            window *= _DOUBT
        overdue = max(idle - window, self.null_steps - _STALL_WINDOW)
        # The iterates wander at the floor, so wait a little for a good one to end on.
        return overdue >= (0 if point.grad_norm <= 4 * self.grad_norm else _STALL_WINDOW)

    def cause(self) -> Status:
        if self.saw_minus_infinity:
            return Status.UNBOUNDED
        return Status.NOT_FINITE if self.not_finite_nit >= self.nit else Status.PRECISION


def is_bottomless(precision: Precision, point: Point, f: float, stretch: Callable[[], float]) -> bool:
    """Whether f has fallen out of all proportion to its scale at x0. It does that down the tail of a well too.

    So x must also have run far, by the factor that `stretch` returns, unless f is about to overflow.
    """
    if not f < -PLUNGE * max(abs(point.f_start), point.grad_norm_start * point.unit):
        return False
    return f < -(precision.largest**0.4) or stretch() > FAR


def contradicts_gradient(eps: float, f: float, rejected: Sequence[tuple[float, Trial]]) -> bool:
    """Whether f changed in proportion to t, which noise does not, while the gradient reported a far lower slope."""
    first_t = first_rate = 0.0
    count = 0
    for t, trial in rejected:
        rise = trial.f - f
        end_slope = trial.end_slope + END_SLOPE_ULPS * eps * abs(trial.slope)
        claimed = end_slope if rise > 0 else max(trial.slope, end_slope)
        if not (trial.finite and rise / t and claimed < min(0.5 * rise, 4 * rise)):
            count = 0
        elif count and 0.5 <= rise / t / first_rate <= 2:
            count += 1
            if count >= WITNESSES and first_t >= _WITNESS_RANGE * t:
                return True
        else:
            first_t = t
            first_rate = rise / t
            count = 1
    return False
