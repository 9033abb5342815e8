"""Learns, from the run itself, when changes in f come near its rounding error, and how large that error is."""

import math

from .._measure import Measure
from .precision import Precision
from .state import State

# Rounding error is taken to be at most this many ulps of the terms that f is made of.
_ULPS = 1e3
# The estimate fades at each iteration, since the error may shrink with f.
_FADING = 0.95


def scale_of_f(state: State, f: float) -> float:
    """|f|, but no more than the decrease so far: a large constant in f says nothing of how f varies."""
    return min(abs(f), state.f_start - state.f_min)


def noise_shown(precision: Precision, state: State, trial: Measure) -> float:
    """A change in f far beyond what the slopes at both ends allow can only be rounding, if it is small enough."""
    change = abs(trial.f - state.f)
    if not 10 * max(-trial.slope, abs(trial.end_slope)) < change < math.inf:
        return 0.0
    # The terms of f may have cancelled. The signs of their size are then f at x0, and how coarse f's values are.
    values = (state.f_start, state.f, trial.f)
    ulp = max(precision.eps * max(abs(state.f), abs(state.f_start)), min(_lowest_bit(f) for f in values if f))
    return 2 * change if change <= _ULPS * ulp else 0.0


def _lowest_bit(value: float) -> float:
    numerator, denominator = value.as_integer_ratio()
    return (numerator & -numerator) / denominator


def near_rounding(precision: Precision, state: State, f: float, reference: float, noise: float) -> bool:
    return state.rounding or abs(reference - f) <= max(precision.near_rounding * abs(reference), noise)


def note_rounding(precision: Precision, state: State, f: float, reference: float, noise: float) -> None:
    """At an accepted f."""
    state.rounding = near_rounding(precision, state, f, reference, noise)
    state.noise = _FADING * noise
