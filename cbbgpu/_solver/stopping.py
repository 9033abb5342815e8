"""Tolerances, budgets, and the tests for a stall and for a bottomless f."""

import math
from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._status import Status
from .precision import Precision
from .state import State

# With no budget at all, a slowly diverging problem would never return.
_FALLBACK_MAXITER = 100_000
# Iterations without progress that make a stall. A long run gets as many as its progress took.
_STALL_WINDOW = 100
# f is called unbounded once it has fallen by this many times its scale at x0.
_BOTTOMLESS = 1e20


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
            maxiter=math.inf if maxiter in (None, math.inf) else _checks.whole("maxiter", maxiter, 0),
            maxfun=math.inf if maxfun in (None, math.inf) else _checks.whole("maxfun", maxfun, 1),
            max_time=math.inf if max_time is None else _checks.at_least("max_time", max_time, 0),
        )

    def tolerance(self, precision: Precision, grad_norm_start: float) -> float:
        if self.gtol is None and self.rtol is None:
            return max(precision.gtol, precision.rtol * grad_norm_start)
        return max(self.gtol or 0.0, (self.rtol or 0.0) * grad_norm_start)


def note_progress(state: State) -> None:
    """Progress is an f, or a gradient norm, lower than before by more than chance."""
    if state.f < state.progress_f - state.noise:
        state.progress_f, state.progress_nit = state.f, state.nit
    if state.grad_norm < 0.9 * state.progress_grad_norm:
        state.progress_grad_norm, state.progress_nit = state.grad_norm, state.nit


def has_stalled(state: State) -> bool:
    idle, window = state.nit - state.progress_nit, max(_STALL_WINDOW, state.progress_nit)
    if idle < window or not state.rounding:
        return False
    # The iterates wander at the floor, so wait a little for a good one to end on.
    return state.grad_norm <= 4 * state.progress_grad_norm or idle >= window + _STALL_WINDOW


def cause_of_stall(state: State) -> Status:
    if state.saw_minus_infinity:
        return Status.UNBOUNDED
    return Status.NOT_FINITE if state.not_finite_nit >= state.progress_nit else Status.PRECISION


def is_bottomless(state: State) -> bool:
    return state.f < -_BOTTOMLESS * max(1.0, abs(state.f_start), state.grad_norm_start)


def is_best(state: State, f: float, grad_norm: float) -> bool:
    """The lowest f wins. Between values that differ only by rounding, the smaller gradient does."""
    if f < state.best_f - state.noise:
        return True
    return f <= state.f_min + state.noise and grad_norm <= state.best_grad_norm
