"""The non-monotone backtracking line search."""

import math
from collections.abc import Callable

from .._measure import Measure
from .._status import Status, Stop
from .backtrack import SHORTEST, first_hopeful, shorten
from .methods import Method
from .precision import Precision
from .reference import reference_value
from .rounding import near_rounding, noise_shown, note_rounding, scale_of_f
from .state import State
from .stopping import cause_of_stall, is_null_step

# This many trials in a row, over this range of t, must contradict the gradient before it is blamed.
_WITNESSES, _WITNESS_RANGE = 4, 30.0
# Hopeless trials are skipped once the parabola has foreseen this many rejections in a row.
_TRUST = 3


def line_search(
    method: Method, precision: Precision, state: State, evaluate: Callable[[float, float], Measure]
) -> tuple[Measure, float]:
    """Returns the accepted trial and its t. A stop inside the search leaves `state` fit to repeat it."""
    t, noise, foreseen = 1.0, state.noise, state.foreseen
    rejected: list[tuple[float, Measure]] = []
    expect_rejection = False
    while True:
        trial = evaluate(state.step, t)
        reference = reference_value(state, first_trial=not rejected)
        if not trial.finite:
            state.saw_minus_infinity |= trial.f == -math.inf
        elif trial.ss < 0:
            raise Stop(Status.NOT_POSITIVE_DEFINITE)
        else:
            noise = max(noise, noise_shown(precision, state, trial))
            if _acceptable(method, precision, state, trial, reference, noise):
                break
        foreseen += expect_rejection
        rejected.append((t, trial))
        shorter, hopeful = shorten(method, state.f, trial, t), first_hopeful(method, state, trial, t)
        t, expect_rejection = (hopeful, False) if foreseen >= _TRUST else (shorter, hopeful < shorter)
        if t * max(1.0, state.step * state.grad_norm) < SHORTEST:
            _judge_backtracking(precision, state, rejected, None)

    if rejected:
        _judge_backtracking(precision, state, rejected, trial)
    state.null_steps += is_null_step(state, trial)
    state.foreseen = 0 if expect_rejection else foreseen
    note_rounding(precision, state, trial.f, reference, noise)
    return trial, t


def _judge_backtracking(
    precision: Precision, state: State, rejected: list[tuple[float, Measure]], accepted: Measure | None
) -> None:
    """Stops the solve if the search found no step that moves x, or crept uphill against the gradient's word."""
    if not rejected[-1][1].finite:
        state.not_finite_nit = state.nit
    uphill = accepted is None or 0 <= accepted.f - state.f <= precision.allowance * abs(state.f)
    if uphill and _contradicted(state.f, rejected):
        raise Stop(Status.BAD_GRADIENT)
    if accepted is None or is_null_step(state, accepted):
        raise Stop(cause_of_stall(state))


def _acceptable(
    method: Method, precision: Precision, state: State, trial: Measure, reference: float, noise: float
) -> bool:
    if trial.f <= reference + method.decrease * trial.slope:
        return True
    if not near_rounding(precision, state, trial.f, reference, noise):
        return False
    # The same test on a parabola drawn from the two slopes, which rounding in f cannot touch.
    ceiling = reference + max(precision.allowance * scale_of_f(state, reference), noise)
    return trial.f <= ceiling and trial.end_slope <= 2 * (ceiling - state.f) + (2 * method.decrease - 1) * trial.slope


def _contradicted(f: float, rejected: list[tuple[float, Measure]]) -> bool:
    """Whether f rose in proportion to t, which noise does not, while the gradient reported no such slope."""
    first_t = first_rate = 0.0
    count = 0
    for t, trial in rejected:
        rise = trial.f - f
        if not (trial.finite and rise > 0 and trial.end_slope < 0.5 * rise):
            count = 0
        elif count and 0.5 * first_rate <= rise / t <= 2 * first_rate:
            count += 1
            if count >= _WITNESSES and first_t >= _WITNESS_RANGE * t:
                return True
        else:
            first_t, first_rate, count = t, rise / t, 1
    return False
