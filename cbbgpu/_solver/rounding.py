"""Learns, from the run itself, when changes in f come near its rounding error, and how large that error is."""

import math
from dataclasses import dataclass

from .point import Point
from .precision import Precision
from .trial import Trial

# Rounding error is taken to be at most this many ulps of the terms that f is made of.
_ULPS = 1e3
# The estimate fades at each iteration, since the error may shrink with f.
FADING = 0.95
_EARLY = 10  # iterations


@dataclass(slots=True)
class Rounding:
    """The search updates it, at each accepted point."""

    is_reached: bool = False  # changes in f have come near its rounding error
    noise: float = 0.0  # the rounding error seen in f
    is_single: bool | None = None  # the objective rounds a float64 x to float32; None until the loop has asked

    def is_near(self, precision: Precision, f: float, reference: float, noise: float) -> bool:
        change = abs(reference - f)
        return self.is_reached or change <= noise or change <= precision.near_rounding * abs(reference)

    def note(self, precision: Precision, f: float, reference: float, noise: float) -> None:
        self.is_reached = self.is_reached or self.is_near(precision, f, reference, noise)
        self.noise = FADING * noise


def noise_shown(precision: Precision, point: Point, trial: Trial) -> float:
    """A change in f far beyond what the slopes at both ends allow can only be rounding, if it is small enough."""
    change = abs(trial.f - point.f)
    if change <= -10 * trial.slope or not 10 * abs(trial.end_slope) < change < math.inf:
        return 0.0
    # The terms of f may have cancelled. The signs of their size are then f at x0, and how coarse f's values are.
    values = (point.f_start, point.f, trial.f)
    ulp = max(precision.eps * max(abs(point.f), abs(point.f_start)), min(_lowest_bit(f) for f in values if f))
    # Noise may be far coarser than an ulp. Unlike a bump in f, it shows over a step too short to change the slope.
    is_short = abs(trial.end_slope - trial.slope) <= -0.5 * trial.slope
    largest = max(_ULPS * ulp, is_short * 10 * precision.allowance * abs(point.f))
    return 2 * change if change <= largest else 0.0


def looks_single(point: Point, noise: float) -> bool:
    """Whether a float64 f has the noise of a float32, or early on its digits: more than those of a round number."""
    f = abs(point.f)
    return noise > 1e-11 * f > 0 or (0 < point.nit <= _EARLY and f > 0 and 2**12 < f / _lowest_bit(f) < 2**24)


def _lowest_bit(value: float) -> float:
    numerator, denominator = value.as_integer_ratio()
    return (numerator & -numerator) / denominator
