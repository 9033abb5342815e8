"""The reference value, which a trial point has to beat (Dai and Zhang, 2001)."""

from .methods import AdaptiveSearch, Method
from .state import State


def reference_value(state: State, first_trial: bool) -> float:
    """The first trial of a new step gets the most room."""
    if first_trial and state.uses == 0:
        return state.f_reference
    return min(max(state.recent), state.f_reference)


def update_reference(method: Method, state: State, shortened: bool) -> None:
    """Takes in `state.f`, newly accepted, and sets the reference for the next search."""
    f = state.f
    state.streak = 0 if shortened else state.streak + 1
    state.recent.append(f)
    del state.recent[: -method.memory]
    if f <= state.f_min:
        state.f_min = state.f_candidate = f
        state.since_min = 0
    else:
        state.since_min += 1
        state.f_candidate = max(state.f_candidate, f)

    f_max = max(state.recent)
    if not isinstance(method, AdaptiveSearch):
        state.f_reference = f_max
        return
    if state.since_min == method.patience:
        gamma1 = method.memory / method.patience
        stale_max = f_max - state.f_min > gamma1 * (state.f_candidate - state.f_min)
        state.f_reference = state.f_candidate if stale_max else f_max
        state.since_min = 0
    gamma2 = method.streak / method.memory
    if state.streak > method.streak and f_max > f and state.f_reference - f > gamma2 * (f_max - f):
        state.f_reference = f_max
