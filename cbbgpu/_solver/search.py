"""The non-monotone backtracking line search."""

import math
from collections.abc import Callable

from .._measure import Measure
from .._status import Status, Stop
from .methods import SPG, Method
from .precision import Precision
from .reference import reference_value
from .state import State
from .stopping import cause_of_stall

# A search gives up below this fraction of both the proposed step and a step of length 1.
_SHORTEST = 1e-32
# This many trials in a row, over this range of t, must contradict the gradient before it is blamed.
_WITNESSES, _WITNESS_RANGE = 4, 30.0


def line_search(
    method: Method, precision: Precision, state: State, evaluate: Callable[[float, float], Measure]
) -> tuple[Measure, float]:
    """Returns the accepted trial and its t. A stop inside the search leaves `state` fit to repeat it."""
    t = 1.0
    rejected: list[tuple[float, Measure]] = []
    while True:
        trial = evaluate(state.step, t)
        if not trial.finite:
            state.not_finite_nit = state.nit
            state.saw_minus_infinity |= trial.f == -math.inf
        elif trial.ss < 0:
            raise Stop(Status.NOT_POSITIVE_DEFINITE)
        elif _acceptable(method, precision, state, trial, reference_value(state, first_trial=not rejected)):
            break
        rejected.append((t, trial))
        t = _shorten(method, state.f, trial, t)
        if t * max(1.0, state.step * state.grad_norm) < _SHORTEST:
            raise Stop(Status.BAD_GRADIENT if _contradicted(state.f, rejected) else cause_of_stall(state))

    if rejected and 0 <= trial.f - state.f <= precision.allowance * abs(state.f) and _contradicted(state.f, rejected):
        raise Stop(Status.BAD_GRADIENT)
    return trial, t


def watch_rounding(precision: Precision, state: State, accepted: Measure) -> None:
    """Notes when f comes near its rounding error, and how large that error is."""
    state.rounding = _near_rounding(precision, state, accepted)
    if state.rounding:
        # A change in f far beyond what the slopes at both ends allow can only be rounding.
        change = abs(accepted.f - state.f)
        if 10 * max(-accepted.slope, abs(accepted.end_slope)) < change <= 1e3 * precision.eps * abs(state.f):
            state.noise = max(state.noise, 2 * change)
        state.noise = min(state.noise, 2e3 * precision.eps * abs(accepted.f))


def _near_rounding(precision: Precision, state: State, trial: Measure) -> bool:
    return state.rounding or abs(state.f_reference - trial.f) <= precision.near_rounding * abs(state.f_reference)


def _acceptable(method: Method, precision: Precision, state: State, trial: Measure, reference: float) -> bool:
    if trial.f <= reference + method.decrease * trial.slope:
        return True
    if not _near_rounding(precision, state, trial):
        return False
    # The same test on a parabola drawn from the two slopes, which rounding in f cannot touch.
    ceiling = reference + precision.allowance * abs(reference)
    return trial.f <= ceiling and trial.end_slope <= 2 * (ceiling - state.f) + (2 * method.decrease - 1) * trial.slope


def _shorten(method: Method, f: float, trial: Measure, t: float) -> float:
    """The minimiser of the parabola through f, its slope and the trial's f, with the method's safeguard."""
    curvature = trial.f - f - trial.slope
    if not trial.finite:
        minimiser = 0.0
    elif curvature > 0:
        minimiser = -0.5 * t * trial.slope / curvature
    else:
        minimiser = 0.5 * t
    if isinstance(method, SPG):
        return minimiser if method.shrink_min <= minimiser <= method.shrink_max * t else 0.5 * t
    return max(method.shrink_min * t, min(minimiser, method.shrink_max * t))


def _contradicted(f: float, rejected: list[tuple[float, Measure]]) -> bool:
    """Whether f rose in proportion to t, which noise does not, while the gradient reported no such slope."""
    first_t = first_rate = 0.0
    count = 0
    for t, trial in rejected:
        rise = trial.f - f
        if not (trial.finite and rise >= 0 and trial.end_slope < 0.5 * rise):
            count = 0
        elif count and 0.5 * first_rate <= rise / t <= 2 * first_rate:
            count += 1
            if count >= _WITNESSES and first_t >= _WITNESS_RANGE * t and (rise > 0 or f == 0):
                return True
        else:
            first_t, first_rate, count = t, rise / t, 1
    return False
