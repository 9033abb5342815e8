"""Which t to try after a rejected trial."""

from .._measure import Measure
from .methods import SPG, Method
from .reference import reference_value
from .state import State

# A search gives up below this fraction of both the proposed step and a step of length 1.
SHORTEST = 1e-32
# A trial is hopeless where the parabola's two curvatures agree to this fraction, and it overshoots by this factor.
_FIT, _MARGIN = 0.2, 1.2


def shorten(method: Method, f: float, trial: Measure, t: float) -> float:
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


def first_hopeful(method: Method, state: State, trial: Measure, t: float) -> float:
    """The next t, past those that a parabola fitting both values and both slopes says would be rejected too."""
    shorter = shorten(method, state.f, trial, t)
    curvature = trial.f - state.f - trial.slope
    if isinstance(method, SPG) or not (trial.finite and abs(trial.sy - 2 * curvature) < _FIT * trial.sy):
        return shorter
    room = reference_value(state, first_trial=False) - state.f
    while shorter > SHORTEST * t:
        slope, rise = trial.slope * shorter / t, curvature * (shorter / t) ** 2
        if rise <= _MARGIN * (max(room, 0) - slope):
            break
        shorter = shorten(method, 0.0, trial._replace(f=slope + rise, slope=slope), shorter)
    return shorter
