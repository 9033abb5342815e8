"""The Wolfe line search, after algorithms 3.5 and 3.6 of Nocedal and Wright's Numerical Optimization.

It grows the step until a minimum is bracketed, and then zooms in. With bounds it follows the projected path. Where
rounding hides the change in f, it uses the approximate Wolfe conditions of Hager and Zhang (2005).

Their alpha is `t`, and c1 and c2 are `Conditions.armijo` and `Conditions.curvature`. A trial's `slope` is t phi'(0),
and its `path_slope` is t phi'(t).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..._status import Status, Stop
from ..parts import Common
from ..rounding import noise_shown
from ..stopping.criteria import ULPS
from ..stopping.faults import contradicts_gradient, is_bottomless
from ..trial import LineTrial
from .bracket import Sample, extrapolate, interpolate

# Once a minimum is bracketed, the lowest trial will do after the first of these counts if the latest visibly lowers f,
# and after the second in any case. After the third the search gives up.
PATIENCE = 8
RETREAT_AFTER = 16
MOST_TRIALS = 40
FLAT_ARMIJO = 0.1  # c1 of the approximate conditions


class Conditions(NamedTuple):
    armijo: float  # f must fall by this share of what its first slope promises
    curvature: float  # and the slope must flatten to this share of the first
    strong: bool = False  # on both sides of the minimum
    first_curvature: float = math.inf  # a stricter share for the first trial, which otherwise only finds the curvature


class LineDirection(Protocol):
    """What this search asks of a `Direction`."""

    def propose(self) -> Conditions:
        """Readies a step, and says what it must meet. This may stop the solve."""

    def try_step(self, t: float) -> LineTrial: ...

    def follow_chord(self) -> bool:
        """Puts shorter trials on the straight line to the last one. False if they lie there anyway."""

    def restart(self) -> bool:
        """Forgets what it has learnt, and says whether there was anything."""


class WolfeSearch:
    state = None

    def __init__(
        self, common: Common, direction: LineDirection, most_trials: int = MOST_TRIALS, first_t: float = 1.0
    ) -> None:
        self._first_t = first_t
        self._common = common
        self._direction = direction
        self._most_trials = most_trials

    def find(self, before_trial: Callable[[], None], tolerance: float) -> float | None:
        precision, point, rounding, progress = self._common
        direction = self._direction
        line = _Line(self._common, direction.propose(), self._most_trials)
        t: float | None = self._first_t
        while t is not None:
            before_trial()
            trial = direction.try_step(t)
            if line.accepts(t, trial, tolerance):
                if len(line.trials) > 1:
                    self._diagnose(line, trial)
                rounding.note(precision, trial.f, point.f, line.noise)
                return t
            progress.saw_minus_infinity |= trial.f == -math.inf
            if line.meets_a_barrier() and direction.follow_chord():
                line.straighten()
            t = line.next_t()
        if direction.restart():
            return None
        progress.noise = max(progress.noise, line.noise)
        self._diagnose(line, None)
        raise Stop(progress.cause())

    def advance(self, t: float) -> None:
        pass

    def _diagnose(self, line: "_Line", accepted: LineTrial | None) -> None:
        """Notes what stood in the way, and stops a solve whose f does not do what its gradient says."""
        precision, point, _, progress = self._common
        if any(not trial.finite for _, trial in line.trials):
            progress.not_finite_nit = point.nit
        if line.is_spent and any(trial.f == -math.inf for _, trial in line.trials):
            raise Stop(Status.UNBOUNDED)  # f falls as steeply as ever, right up to where it overflows
        has_failed = accepted is None or line.is_retreat or accepted.f >= point.f - line.noise
        if has_failed and (misfit := contradicts_gradient(precision.eps, point.f, line.trials)):
            progress.noise = max(progress.noise, misfit)
            raise Stop(Status.BAD_GRADIENT)


class _Line:
    """The trials of one search."""

    def __init__(self, common: Common, conditions: Conditions, most_trials: int) -> None:
        precision, point, rounding, _ = common
        self._precision = precision
        self._point = point
        self._conditions = conditions
        self._most_trials = most_trials
        self.trials: list[tuple[float, LineTrial]] = []
        self.noise = rounding.noise
        # The change in f that rounding may hide.
        self._hidden = max(self.noise, precision.flat * point.scale_of(point.f), ULPS * precision.eps * abs(point.f))
        self.is_spent = False  # it has made so many trials that the curvature condition is waived
        self.is_retreat = False  # it is going back to its lowest trial
        self._is_bracketed = False

    def accepts(self, t: float, trial: LineTrial, tolerance: float) -> bool:
        self.trials.append((t, trial))
        if trial.finite and (shown := noise_shown(self._precision, self._point, trial)):
            self.noise = max(self.noise, shown)
            self._hidden = max(self._hidden, shown)
        if self.is_retreat:
            return trial.finite and trial.f < self._point.f
        is_first = len(self.trials) == 1
        if not self._meets_armijo(trial) or (not is_first and self._is_above(trial.f, self._lowest()[1].f)):
            return False
        _, curvature, strong, first_curvature = self._conditions
        steepness = trial.path_slope / trial.slope  # 1 at x, 0 at the minimum, and negative beyond it
        if (abs(steepness) if strong else steepness) <= curvature and not (
            is_first and abs(steepness) > first_curvature
        ):
            return True
        if trial.grad_norm <= tolerance or is_bottomless(self._precision, self._point, trial.f, lambda: t):
            return True
        self.is_spent = len(self.trials) > (PATIENCE if self._is_bracketed else max(PATIENCE, self._most_trials - 1))
        return self.is_spent and not self._is_flat(trial.f)

    def meets_a_barrier(self) -> bool:
        """Whether trials fail because variables run into bounds that repel them, as x log x does at 0.

        A shorter step along the projected path would still put the smallest of them on the bound.
        """
        trial = self.trials[-1][1]
        is_repelled = len(self.trials) > 1 and trial.end_slope - trial.path_slope > -trial.slope
        return (is_repelled or not trial.finite) and not any(self._meets_armijo(each) for _, each in self.trials)

    def straighten(self) -> None:
        """The last trial is now the end of a chord, along which every variable moves."""
        t, trial = self.trials[-1]
        self.trials[-1] = t, trial._replace(path_slope=trial.end_slope)

    def next_t(self) -> float | None:
        """None when no step is left to try."""
        below, high = self._bracket()
        last = self.trials[-1][1]
        count = len(self.trials)
        low = below[-1]
        self._is_bracketed = high is not None
        if count >= self._most_trials or self.is_retreat:
            return None
        if high is None:
            boldly = count > 1 or self._conditions.first_curvature == math.inf
            return extrapolate(below[-2], low, boldly, self._cubic_share(last))
        is_overdue = count > PATIENCE and self._meets_armijo(last) and not self._is_flat(last.f)
        if is_overdue or (count >= RETREAT_AFTER and low.t > 0):
            t, lowest = self._lowest()
            self.is_retreat = True
            return t if self._is_above(self._point.f, lowest.f) else None
        return interpolate(low, high, self._is_flat(high.f), first=count == 1)

    def _bracket(self) -> tuple[list[Sample], Sample | None]:
        """The points short of the minimum, from x on, and the first beyond it.

        All trials are judged afresh, since a later one may have shown that a rise in f was only rounding.
        """
        ordered = sorted(self.trials, key=lambda pair: pair[0])
        first_rate = next((trial.slope / t for t, trial in ordered if trial.slope < 0), math.nan)
        below = [Sample(0.0, self._point.f, first_rate)]
        for t, trial in ordered:
            if not trial.finite:
                return below, Sample(t, math.inf, math.nan)
            sample = Sample(t, trial.f, trial.path_slope / t, trial.path_slope / trial.slope if trial.slope else 1.0)
            too_short = trial.slope == 0 and trial.f == self._point.f  # to move x at all
            is_falling = trial.path_slope < 0 and not self._is_above(trial.f, below[-1].f)
            if not (too_short or (self._meets_armijo(trial) and is_falling)):
                return below, sample
            below.append(sample)
        return below, None

    def _meets_armijo(self, trial: LineTrial) -> bool:
        if not (trial.finite and trial.slope < 0):
            return False
        if self._is_flat(trial.f):  # the same test on a parabola drawn from the slopes, which rounding cannot touch
            return trial.end_slope <= (2 * FLAT_ARMIJO - 1) * trial.slope
        return trial.f <= self._point.f + self._conditions.armijo * trial.slope

    def _cubic_share(self, trial: LineTrial) -> float:
        """How far f is from a parabola on the way to this trial, beyond rounding."""
        trapezoid = (trial.slope + trial.end_slope) / 2
        misfit = abs(trial.f - self._point.f - trapezoid) - self._hidden
        return 6 * misfit / -trapezoid if misfit > 0 > trapezoid else 0.0

    def _lowest(self) -> tuple[float, LineTrial]:
        return min(self.trials, key=lambda pair: pair[1].f if pair[1].finite else math.inf)

    def _is_above(self, f: float, other: float) -> bool:
        return f - other > max(self._hidden, ULPS * self._precision.eps * abs(f))

    def _is_flat(self, f: float) -> bool:
        return abs(f - self._point.f) <= self._hidden
