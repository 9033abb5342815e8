"""Two faults of an objective: f has no bottom, or the gradient does not belong to it."""

from collections.abc import Callable, Sequence

from ..point import Point
from ..precision import Precision
from ..trial import Trial
from .criteria import MUCH, ROUNDING

# f is unbounded once it has fallen by the first of these times its scale at x0, and x has grown by the second.
PLUNGE = 1e20
FAR = 1e6
WITNESSES = 4  # trials in a row, of much different lengths, that must contradict the gradient before it is blamed


def is_bottomless(precision: Precision, point: Point, f: float, stretch: Callable[[], float]) -> bool:
    """Whether f has fallen out of all proportion to its scale at x0. It does that down the tail of a well too.

    So x must also have run far, by the factor that `stretch` returns, unless f is about to overflow.
    """
    if not f < -PLUNGE * max(abs(point.f_start), point.grad_norm_start * point.unit):
        return False
    return f < -(precision.largest**0.4) or stretch() > FAR


def contradicts_gradient(eps: float, f: float, rejected: Sequence[tuple[float, Trial]]) -> float:
    """How far f changed in proportion to t, which rounding does not, while the gradient reported a far lower slope.

    0 if it did not.
    """
    first_t = first_rate = 0.0
    count = 0
    for t, trial in rejected:
        rise = trial.f - f
        # The end slope is the first plus s.y, so it has that one's rounding. Beside a pole, that is all it has.
        end_slope = trial.end_slope + 2 * ROUNDING * eps * abs(trial.slope)
        claimed = end_slope if rise > 0 else max(trial.slope, end_slope)
        if not (trial.finite and rise / t and claimed < min(0.5 * rise, 4 * rise)):
            count = 0
        elif count and 0.5 <= rise / t / first_rate <= 2:
            count += 1
            if count >= WITNESSES and first_t >= MUCH * t:
                return abs(first_rate) * first_t
        else:
            first_t = t
            first_rate = rise / t
            count = 1
    return 0.0
