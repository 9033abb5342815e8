"""The Wolfe search: f must fall enough, and its slope flatten enough. With bounds it follows the projected path."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from .._measure import LineTrial
from .._status import Status, Stop
from .bracket import Sample, extrapolate, interpolate
from .parts import Common
from .rounding import noise_shown
from .stalls import contradicts_gradient, is_bottomless

# Once a minimum is bracketed, the lowest trial will do after the first of these counts if the latest visibly lowers f,
# and after the second in any case. After the third the search gives up.
_PATIENCE, _RETREAT, MOST_TRIALS = 8, 16, 40
_ULPS = 8  # of f, that are rounding whatever the run has shown
# Where f is too flat to tell, a parabola drawn from the two slopes must fall by this share of the first.
_FLAT_DECREASE = 0.1


class Conditions(NamedTuple):
    decrease: float  # f must fall by this share of what its first slope promises
    curvature: float  # and the slope must flatten to this share of the first
    strong: bool = False  # on both sides of the minimum
    probe: float = math.inf  # the first trial only finds the curvature, unless its slope is this flat already


class Proposer(Protocol):
    def propose(self) -> Conditions:
        """Readies a step, and says what it must meet. This may stop the solve."""

    def follow_chord(self, t: float) -> bool:
        """Makes the trials up to t lie on the straight line to this one, and says whether that is another path."""

    def restart(self) -> bool:
        """Forgets what it has learnt, and says whether there was anything."""


@dataclass(slots=True)
class _NoState:
    pass


class WolfeSearch:
    def __init__(self, common: Common, direction: Proposer, most_trials: int = MOST_TRIALS) -> None:
        self._most_trials = most_trials
        self._common, self._direction, self.state = common, direction, _NoState()

    def find(self, evaluate: Callable[[float], Any], tolerance: float) -> tuple[Any, float] | None:
        precision, point, rounding, progress = self._common
        line = _Line(self._common, self._direction.propose(), self._most_trials)
        t: float | None = 1.0
        while t is not None:
            trial = evaluate(t)
            if line.accepts(t, trial, tolerance):
                self._judge(line, trial)
                rounding.note(precision, trial.f, point.f, line.noise)
                return trial, t
            progress.saw_minus_infinity |= trial.f == -math.inf
            if line.meets_a_barrier() and self._direction.follow_chord(t):
                line.straighten()
            t = line.next_t()
        if self._direction.restart():
            return None
        self._judge(line, None)
        raise Stop(progress.cause_of_stall())

    def advance(self, t: float) -> None:
        pass

    def is_unbounded(self) -> bool:
        return False

    def _judge(self, line: "_Line", accepted: LineTrial | None) -> None:
        """Notes what stood in the way, and stops a solve that creeps uphill against the gradient's word."""
        _, point, _, progress = self._common
        if len(line.trials) == 1 and accepted is not None:
            return
        if any(not trial.finite for _, trial in line.trials):
            progress.not_finite_nit = point.nit
        if line.is_spent and any(trial.f == -math.inf for _, trial in line.trials):
            raise Stop(Status.UNBOUNDED)  # f falls as steeply as ever, right up to where it overflows
        uphill = accepted is None or line.is_retreat or accepted.f >= point.f - line.noise
        if uphill and contradicts_gradient(point.f, line.trials):
            raise Stop(Status.BAD_GRADIENT)


class _Line:
    """The trials of one search."""

    def __init__(self, common: Common, conditions: Conditions, most_trials: int) -> None:
        self._most_trials = most_trials
        self._precision, self._point, self._conditions = common.precision, common.point, conditions
        self.trials: list[tuple[float, LineTrial]] = []
        self.noise = common.rounding.noise
        self.is_spent = self._is_bracketed = self.is_retreat = False

    def accepts(self, t: float, trial: LineTrial, tolerance: float) -> bool:
        self.trials.append((t, trial))
        if trial.finite:
            self.noise = max(self.noise, noise_shown(self._precision, self._point, trial))
        if self.is_retreat:
            return trial.finite and trial.f < self._point.f
        if not self._lowers_f(trial) or self._is_above(trial.f, self._lowest()[1].f):
            return False
        _, curvature, strong, probe = self._conditions
        steepness = trial.path_slope / trial.slope  # 1 at x, 0 at the minimum, and negative beyond it
        is_probe = len(self.trials) == 1 and abs(steepness) > probe
        if (abs(steepness) if strong else steepness) <= curvature and not is_probe:
            return True
        if trial.grad_norm <= tolerance or is_bottomless(self._precision, self._point, trial.f, lambda: t):
            return True
        self.is_spent = len(self.trials) > (_PATIENCE if self._is_bracketed else max(_PATIENCE, self._most_trials - 1))
        return self.is_spent and not self._is_flat(trial.f)

    def meets_a_barrier(self) -> bool:
        """Whether trials fail because variables run into bounds that repel them, as x log x does at 0.

        A shorter step along the projected path would still put the smallest of them on the bound.
        """
        trial = self.trials[-1][1]
        is_repelled = len(self.trials) > 1 and trial.end_slope - trial.path_slope > -trial.slope
        return (is_repelled or not trial.finite) and not any(self._lowers_f(each) for _, each in self.trials)

    def straighten(self) -> None:
        t, trial = self.trials[-1]
        self.trials[-1] = t, trial._replace(path_slope=trial.end_slope)

    def next_t(self) -> float | None:
        """None when no step is left to try."""
        (below, high), last = self._bracket(), self.trials[-1][1]
        low, self._is_bracketed = below[-1], high is not None
        if len(self.trials) >= self._most_trials or self.is_retreat:
            return None
        if high is None:
            boldly = len(self.trials) > 1 or self._conditions.probe == math.inf
            return extrapolate(below[-2], low, boldly, self._cubic_share(self.trials[-1][1]))
        is_overdue = len(self.trials) > _PATIENCE and self._lowers_f(last) and not self._is_flat(last.f)
        if is_overdue or (len(self.trials) >= _RETREAT and low.t > 0):
            t, lowest = self._lowest()
            self.is_retreat = True
            return t if self._is_above(self._point.f, lowest.f) else None
        return interpolate(low, high, self._is_flat(high.f), first=len(self.trials) == 1)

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
            if not (too_short or (self._lowers_f(trial) and is_falling)):
                return below, sample
            below.append(sample)
        return below, None

    def _lowers_f(self, trial: LineTrial) -> bool:
        if not (trial.finite and trial.slope < 0):
            return False
        if self._is_flat(trial.f):  # Hager and Zhang's approximate test, which rounding in f cannot touch
            return trial.end_slope <= (2 * _FLAT_DECREASE - 1) * trial.slope
        return trial.f <= self._point.f + self._conditions.decrease * trial.slope

    def _cubic_share(self, trial: LineTrial) -> float:
        """How far f is from a parabola on the way to this trial, beyond rounding."""
        trapezoid = (trial.slope + trial.end_slope) / 2
        misfit = abs(trial.f - self._point.f - trapezoid) - self._hidden()
        return 6 * misfit / -trapezoid if misfit > 0 > trapezoid else 0.0

    def _lowest(self) -> tuple[float, LineTrial]:
        return min(self.trials, key=lambda pair: pair[1].f if pair[1].finite else math.inf)

    def _is_above(self, f: float, other: float) -> bool:
        return f - other > max(self._hidden(), _ULPS * self._precision.eps * abs(f))

    def _is_flat(self, f: float) -> bool:
        return abs(f - self._point.f) <= self._hidden()

    def _hidden(self) -> float:
        """The change in f that rounding may hide."""
        point, precision = self._point, self._precision
        return max(self.noise, precision.flat * point.scale_of(point.f), _ULPS * precision.eps * abs(point.f))
