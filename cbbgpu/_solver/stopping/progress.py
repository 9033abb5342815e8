"""The one monitor of progress, which says when to give up. It counts evaluations, since those are what a solve costs.

*Progress* is a lower f or half the gradient, and a solve stalls without it. A *stride* is much more of either. Where f
nears a limit along a curved valley, a solve may make progress for ever, and ever less of it. A slow solve does that
too, but not for many times as many evaluations as there are variables. So with no tolerance, strides are needed too.
"""

import math
from dataclasses import dataclass

from ..._log import log
from ..._status import Status
from ..point import Point
from ..precision import Precision
from ..trial import Trial
from .criteria import MUCH
from .probes import Gain

WINDOW = 100  # evaluations that a solve may go without progress. A long one gets as many as its progress took
DOUBT = 3  # times as many, where the gradient has digits left and no confirmation will follow
STRIDE = 1e-4  # the share of f by which it falls in one
SETBACKS = 6  # gains that lead nowhere, after which a solve gives up
HOPELESS = 1e10  # a range of curvatures that takes the whole default budget to cross, without a metric that suits it


@dataclass(slots=True, kw_only=True)
class Progress:
    """The loop notes each accepted point and each gain, and the search what stood in its way."""

    nit: int  # the last iteration that made progress
    nfev: int  # and the evaluations by then
    f: float  # the last f that was progress
    grad_norm: float  # and the last such gradient norm
    noise: float = 0.0  # the most seen in f since
    stride_nfev: int  # the same three for strides
    stride_f: float
    stride_grad_norm: float
    not_before: int = 0  # the evaluations until which the solve goes on in any case
    least_gain: float = math.inf  # so far
    setbacks: float = 0.0
    neglects: bool = False  # a gain has shown that the steps neglect some variables, and will go on doing so
    not_finite_nit: int = -1  # the last iteration whose step was limited by a trial that was not finite
    null_steps: int = 0  # steps too short to move x, since the gradient norm last made progress
    saw_minus_infinity: bool = False  # at any trial
    has_run_off: bool = False  # the last step was vast, lowered f, and could have been no longer

    @classmethod
    def starting_at(cls, point: Point) -> "Progress":
        nfev = point.nfev
        f = point.f
        norm = point.grad_norm
        return cls(nit=point.nit, nfev=nfev, f=f, grad_norm=norm, stride_nfev=nfev, stride_f=f, stride_grad_norm=norm)

    def note_step(self, precision: Precision, point: Point, noise: float, accepted: Trial, shortened: bool) -> None:
        # A search that keeps backing off can creep for ever, but a full step down an even slope always counts.
        is_even = not shortened and 2 * accepted.end_slope < accepted.slope
        self._note(point, noise, 0.0 if is_even else precision.near_rounding)

    def note_gain(self, precision: Precision, gain: Gain, point: Point, noise: float, is_cured: bool) -> bool:
        """At the point that it led to. False if gains have been leading nowhere.

        One `is_cured` if the steps or the next gain will do better for it. While the solve makes strides, a gain is
        welcome unless it shows a direction that the steps will go on neglecting. Any other must be half of all before.
        """
        self._note(point, noise, precision.near_rounding)
        self.not_before = point.nfev + int(MUCH)  # a method that starts again needs some to show anything
        self.null_steps = 0
        self.neglects |= gain.is_neglected and not is_cured
        is_welcome = is_cured or not (gain.is_neglected or gain.flattest)
        is_on_its_way = is_welcome and point.nfev - self.stride_nfev <= max(DOUBT * WINDOW, self.stride_nfev)
        if not (is_on_its_way or 2 * gain.fall < self.least_gain):
            self.setbacks += 1
            log("iteration %d: setback %d, as an earlier gain was %.3g", point.nit, self.setbacks, self.least_gain)
        self.least_gain = min(gain.fall, self.least_gain)
        return self.setbacks <= SETBACKS

    def has_stalled(self, precision: Precision, point: Point, has_tolerance: bool) -> bool:
        idle = point.nfev - self.nfev
        if idle < WINDOW and self.null_steps < WINDOW:
            return False
        is_in_doubt = has_tolerance and self.grad_norm > math.sqrt(precision.eps) * point.grad_norm_start
        is_overdue = idle >= max(WINDOW, self.nfev) * (DOUBT if is_in_doubt else 1)
        has_stalled = (is_overdue or self.null_steps >= WINDOW) and point.nfev >= self.not_before
        if has_stalled:
            log("iteration %d: stalled, after %d evaluations with no progress: %s", point.nit, idle, self)
        return has_stalled

    def is_creeping(self, point: Point, windows: int) -> bool:
        """The solve gets so many windows, and as many evaluations as its strides took. With 0 it gets just one."""
        idle = point.nfev - self.stride_nfev
        window = max(WINDOW * windows, self.stride_nfev) if windows and not self.neglects else WINDOW
        is_creeping = idle > window and point.nfev >= self.not_before
        if is_creeping:
            log("iteration %d: creeping, after %d evaluations with no stride: %s", point.nit, idle, self)
        return is_creeping

    def cause(self) -> Status:
        if self.saw_minus_infinity:
            return Status.UNBOUNDED
        return Status.NOT_FINITE if self.not_finite_nit >= self.nit else Status.PRECISION

    def _note(self, point: Point, noise: float, least_share: float) -> None:
        f = point.f
        norm = point.grad_norm
        scale = point.scale_of(f)
        if noise > self.noise:
            self.noise = noise
        has_fallen = f < self.f - MUCH * self.noise and f < self.f - least_share * scale
        has_halved = 2 * norm < self.grad_norm
        if has_fallen:
            self.f = f
        if has_halved:
            self.grad_norm = norm
            self.null_steps = 0
        if has_fallen or has_halved:
            self.nit = point.nit
            self.nfev = point.nfev
            self.noise = noise
        if f < self.stride_f - STRIDE * scale:
            self.stride_f = f
            self.stride_nfev = point.nfev
        if MUCH * norm < self.stride_grad_norm:
            self.stride_grad_norm = norm
            self.stride_nfev = point.nfev
