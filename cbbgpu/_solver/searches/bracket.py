"""Where a Wolfe search tries next: extrapolation, and the cubic interpolation of Nocedal and Wright's zoom.

`low` and `high` are their alpha_lo and alpha_hi, and a sample's `f` and `rate` are phi and phi'.
"""

import math
from typing import NamedTuple

# A step grows by at most the second of these, or by up to the third where f has been a parabola so far.
LEAST_GROWTH = 2.0
SAFE_GROWTH = 5.0
MOST_GROWTH = 100.0
# A trial keeps this share of the bracket away from its ends. The first may come much nearer to x.
MARGIN = 0.1
FIRST_MARGIN = 1e-3


class Sample(NamedTuple):
    t: float  # the multiple of the proposed step
    f: float  # the value there
    rate: float  # df/dt
    steepness: float = 1.0  # the same, over the slope at x of the step taken, which bounds may have bent


def extrapolate(before: Sample, low: Sample, boldly: bool, cubic: float) -> float:
    """Where the slope would reach 0, going on as it did between the two. A bold step is at least twice the last.

    A long jump could clear a well and land on a plateau. So the step grows only as far as the `cubic` term of f, given
    as a share of the linear one at `low`, stays below it.
    """
    farthest = low.t * (max(SAFE_GROWTH, cubic**-0.5) if cubic * MOST_GROWTH**2 > 1 else MOST_GROWTH)
    if not low.steepness < before.steepness:
        return farthest
    t = low.t + (low.t - before.t) * low.steepness / (before.steepness - low.steepness)
    return min(max(t, LEAST_GROWTH * low.t if boldly else low.t), farthest)


def interpolate(low: Sample, high: Sample, flat: bool, first: bool) -> float:
    """Between a point short of the minimum and one beyond it. If f is `flat` only the slopes can be trusted."""
    width = high.t - low.t
    if high.f == math.inf or not low.rate < 0:
        return low.t + MARGIN * width
    t = math.nan
    if flat and high.rate > low.rate:
        t = low.t + width * (low.rate / (low.rate - high.rate))
    elif not flat:
        t = _cubic(low, high)
        if high.f > low.f:
            # Where f rises steeply the cubic stays too near `high`, and the parabola pulls it back (Moré and Thuente).
            parabola = low.t - 0.5 * low.rate * width * (width / (high.f - low.f - low.rate * width))
            t = parabola if math.isnan(t) else t if t < parabola else (t + parabola) / 2
    if not math.isfinite(t):
        return low.t + width / 2
    if first:
        return min(max(t, low.t + FIRST_MARGIN * width), high.t)
    return min(max(t, low.t + MARGIN * width), high.t - MARGIN * width)


def _cubic(a: Sample, b: Sample) -> float:
    """The minimiser of the cubic that has both values and both slopes, or NaN."""
    if not b.t > a.t:
        return math.nan
    bend = a.rate + b.rate - 3 * (b.f - a.f) / (b.t - a.t)
    unit = max(abs(bend), abs(a.rate), abs(b.rate))  # so that the squares stay in range
    discriminant = (bend / unit) ** 2 - (a.rate / unit) * (b.rate / unit)
    if not discriminant >= 0:
        return math.nan
    root = unit * math.sqrt(discriminant)
    divisor = b.rate - a.rate + 2 * root
    return b.t - (b.t - a.t) * ((b.rate + root - bend) / divisor) if divisor else math.nan
