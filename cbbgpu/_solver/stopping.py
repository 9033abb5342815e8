"""Tolerances, budgets, and the tests for a stall and for a bottomless f."""

import math
from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._measure import Measure
from .._status import Status
from .methods import Method
from .precision import Precision
from .rounding import scale_of_f
from .state import State

# With no budget at all, a slowly diverging problem would never return.
_FALLBACK_MAXITER = 100_000
# Iterations without progress that make a stall. A long run gets as many as its progress took.
_STALL_WINDOW = 100
_DOUBT = 3  # times as many, while f or the gradient still has digits left
# f is called unbounded once it has fallen by this many times its scale at x0.
_BOTTOMLESS = 1e20
_VAST = 1e15  # a step this long, in x


@dataclass(frozen=True)
class Limits:
    gtol: float | None
    rtol: float | None
    maxiter: float
    maxfun: float
    max_time: float

    @classmethod
    def checked(cls, gtol: Any, rtol: Any, maxiter: Any, maxfun: Any, max_time: Any) -> "Limits":
        if maxiter is None and maxfun is None and max_time is None:
            maxiter = _FALLBACK_MAXITER
        return cls(
            gtol=None if gtol is None else _checks.at_least("gtol", gtol, 0),
            rtol=None if rtol is None else _checks.at_least("rtol", rtol, 0),
            maxiter=_count_limit("maxiter", maxiter, 0),
            maxfun=_count_limit("maxfun", maxfun, 1),
            max_time=math.inf if max_time is None else _checks.at_least("max_time", max_time, 0),
        )

    def tolerance(self, precision: Precision, grad_norm_start: float) -> float:
        if self.gtol is None and self.rtol is None:
            return max(precision.gtol, precision.rtol * grad_norm_start)
        return max(self.gtol or 0.0, (self.rtol or 0.0) * grad_norm_start)


def _count_limit(name: str, value: Any, lowest: int) -> float:
    unlimited = value is None or (isinstance(value, float) and value == math.inf)
    return math.inf if unlimited else _checks.whole(name, value, lowest)


def note_progress(precision: Precision, state: State, accepted: Measure, shortened: bool) -> None:
    """Progress is an f, or a gradient norm, lower than before by more than chance."""
    # A search that keeps backing off can creep for ever, but a full step down an even slope counts however large f is.
    even_slope = not shortened and accepted.end_slope < 0.5 * accepted.slope
    least = 0.0 if even_slope else precision.near_rounding * scale_of_f(state, state.f)
    if state.f < state.progress_f - max(state.noise, least):
        state.progress_f, state.progress_nit = state.f, state.nit
    mostly_noise = state.grad_norm < 1e3 * precision.eps * state.grad_norm_start
    if state.grad_norm < (0.5 if mostly_noise else 0.9) * state.progress_grad_norm:
        state.progress_grad_norm, state.progress_nit, state.null_steps = state.grad_norm, state.nit, 0


def is_null_step(state: State, trial: Measure) -> bool:
    return trial.f == state.f and trial.yy == 0


def has_stalled(precision: Precision, state: State) -> bool:
    if state.nit - state.progress_nit < _STALL_WINDOW and state.null_steps < _STALL_WINDOW:
        return False
    idle, window = state.nit - state.progress_nit, max(_STALL_WINDOW, state.progress_nit)
    if not state.rounding or state.progress_grad_norm > math.sqrt(precision.eps) * state.grad_norm_start:
        window *= _DOUBT
    overdue = max(idle - window, state.null_steps - _STALL_WINDOW)
    # The iterates wander at the floor, so wait a little for a good one to end on.
    return overdue >= (0 if state.grad_norm <= 4 * state.progress_grad_norm else _STALL_WINDOW)


def cause_of_stall(state: State) -> Status:
    if state.saw_minus_infinity:
        return Status.UNBOUNDED
    return Status.NOT_FINITE if state.not_finite_nit >= state.progress_nit else Status.PRECISION


def is_bottomless(method: Method, state: State) -> bool:
    """Either f has fallen out of all proportion, or x has run a vast way and the step could grow no further."""
    if state.last_step >= state.step >= method.max_step and state.step * min(1.0, state.grad_norm) > _VAST:
        return state.f < state.recent[0]
    return state.f < -_BOTTOMLESS and state.f < -_BOTTOMLESS * max(abs(state.f_start), state.grad_norm_start)


def is_best(state: State, f: float, grad_norm: float) -> bool:
    """The lowest f wins. Between values that differ only by rounding, the smaller gradient does."""
    if f < state.best_f - state.noise:
        return True
    return f <= state.f_min + state.noise and grad_norm <= state.best_grad_norm
