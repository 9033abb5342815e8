"""The Barzilai-Borwein family, which steps along the gradient.

ACBB and CBB are from Dai, Hager, Schittkowski and Zhang (2006), whose names R1 to R4, T1 and T2 are kept. Their alpha
is `Cycle.step`, and m is `Cycle.uses`; `docs/reference.md` maps the settings to their other symbols. BB1 is s.s / s.y,
and BB2 is s.y / y.y.

Each method's `_renew` reads the accepted trial and, at the end of a cycle, names the next step and its reason.
"""

import math
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

from ..._records.totals import GradientTrial
from ..parts import Common, MetricTraits, Parts, Record
from ..point import Point, Start
from ..searches.backtracking import Backtracking
from ..searches.nonmonotone import NonMonotoneSearch
from ..trial import Secant, secant_of
from .settings import Method

NewStep: TypeAlias = tuple[float, str] | None

# Without positive curvature there is no BB step, and a longer step is the only way to find some.
_GROWTH = 10.0
# Left at these, the limits on alpha follow the unit of f, by the power of two in the step that moves x by one unit.
_MIN_STEP = 1e-30
_MAX_STEP = 1e30


class GradientVectors(Protocol):
    traits: MetricTraits

    def try_step(self, step: float, t: float) -> GradientTrial:
        """Evaluates the objective at x + t d, where d = P(x - step C g) - x. With an operator, at P(x - t step C q)."""

    def learn(self, sy: float, yy: float) -> None:
        """Lets the metric learn from the step just accepted, which has these products."""


@dataclass(slots=True, kw_only=True)
class Cycle:
    step: float  # alpha, to be tried next
    uses: int = 0  # m
    is_longest: bool = False  # alpha is at its upper limit
    threshold_factor: float = 1.0  # ABBmin's tau over its starting value
    short_steps: list[float] = field(default_factory=list)  # ABBmin's last BB2 steps


class _GradientDirection:
    last: GradientTrial

    def __init__(
        self, method: "GradientMethod", common: Common, vectors: GradientVectors, start: Start, first: float | None
    ) -> None:
        self._method = method
        self._point = common.point
        self._vectors = vectors
        self._largest = common.precision.largest
        self._headroom = 1.0 if self._largest > _MAX_STEP**2 else 2.0**-40  # float32 overflows at 1e38
        self.state = Cycle(step=0.0)
        self._begin_cycle(first or _unit_step(self._point, start), start)

    @property
    def records(self) -> list[Record]:
        return [self.state]

    def try_step(self, t: float) -> GradientTrial:
        self._t = t
        self.last = self._vectors.try_step(self.state.step, t)
        return self.last

    def step_length(self) -> float:
        return self._t * self.state.step

    def secant(self) -> Secant:
        trial = self.last
        return secant_of(trial.ss, trial.sy, trial.yy)

    def advance(self) -> str:
        renewal = self._method._renew(self.state, self._point, self.last, self._t < 1)
        if renewal is None:
            return ""
        trial = self.last
        self._begin_cycle(renewal[0], trial)
        if self._vectors.traits.learns and trial.sy > 0 and trial.yy > 0:  # only now, since a cycle reuses its step
            self._vectors.learn(trial.sy, trial.yy)
        return renewal[1]

    def _begin_cycle(self, step: float, at: Start | GradientTrial) -> None:
        least = self._method.min_step
        most = self._method.max_step
        scale = math.ldexp(1.0, math.frexp(_unit_step(self._point, at))[1] - 1)
        least *= scale if least == _MIN_STEP else 1.0
        most *= scale * self._headroom if most == _MAX_STEP else 1.0
        most = min(most, self._largest)
        state = self.state
        state.step = max(least, min(step, most))
        state.uses = 0
        state.is_longest = step >= most


def _unit_step(point: Point, at: Start | GradientTrial) -> float:
    """The step that moves x by one unit in the sup-norm."""
    return point.unit / at.direction_norm if at.direction_norm > 0 else math.inf


@dataclass(frozen=True, kw_only=True)
class GradientMethod(Method[GradientVectors]):
    """What the whole family sets: the range of the step, and the non-monotone backtracking."""

    _fractions = ("decrease", "shrink_min", "shrink_max", "cosine", "threshold")

    min_step: float = _MIN_STEP
    max_step: float = _MAX_STEP
    memory: int = 8
    decrease: float = 1e-4
    shrink_min: float = 0.1
    shrink_max: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        for low, high in (("min_step", "max_step"), ("shrink_min", "shrink_max")):
            if getattr(self, low) > getattr(self, high):
                raise ValueError(f"{low} must not exceed {high}; got {getattr(self, low)} and {getattr(self, high)}")

    def _build(self, vectors: GradientVectors, common: Common, start: Start, first_step: float | None) -> Parts:
        direction = _GradientDirection(self, common, vectors, start, first_step)
        adaptive = (self.patience, self.streak) if isinstance(self, AdaptiveSearch) else None
        backtracking = Backtracking(self.shrink_min, self.shrink_max, halving=adaptive is None)
        return Parts(
            direction, NonMonotoneSearch(common, direction, backtracking, self.decrease, self.memory, adaptive)
        )

    def _renew(self, cycle: Cycle, point: Point, trial: GradientTrial, shortened: bool) -> NewStep:
        return (trial.ss / trial.sy, "BB1") if trial.sy > 0 else (_GROWTH * point.last_step, "grow")


@dataclass(frozen=True, kw_only=True)
class AdaptiveSearch(GradientMethod):
    """A method whose search uses Dai and Zhang's adaptive reference value."""

    patience: int = 3
    streak: int = 40


@dataclass(frozen=True, kw_only=True)
class ACBB(AdaptiveSearch):
    """Adaptive cyclic Barzilai-Borwein: a step is reused up to `max_cycle` times, while it seems to suit."""

    name = "acbb"

    max_cycle: int = 4
    cosine: float = 0.975
    c1: float = 0.1
    c2: float = 0.1

    def _renew(self, cycle: Cycle, point: Point, trial: GradientTrial, shortened: bool) -> NewStep:
        cycle.uses += not shortened
        reason = "first" if point.nit == 1 else self._reason_to_renew(cycle, point.unit, trial, shortened)
        if reason and trial.sy > 0:  # T1
            return trial.ss / trial.sy, reason
        # With no positive curvature, a step that runs into a bound shows that the minimum lies on the bounds.
        if cycle.uses >= 1.5 * self.max_cycle or trial.blocked:
            return max(_unit_step(point, trial), _GROWTH * cycle.step), "T2"
        return None

    def _reason_to_renew(self, cycle: Cycle, unit: float, trial: GradientTrial, shortened: bool) -> str:
        if cycle.uses >= self.max_cycle:
            return "R1"
        length = math.sqrt(trial.ss)
        scale = abs(trial.f) / trial.grad_norm if trial.grad_norm > 0 else math.inf
        if unit > length < self.c1 * scale and trial.sy >= self.cosine * length * math.sqrt(abs(trial.yy)):
            return "R2"
        if unit <= length >= self.c2 * scale:
            return "R3"
        return "R4" if shortened or trial.blocked else ""


@dataclass(frozen=True, kw_only=True)
class CBB(AdaptiveSearch):
    """Cyclic Barzilai-Borwein: each step is used for `cycle` iterations."""

    name = "cbb"

    cycle: int = 4

    def _renew(self, cycle: Cycle, point: Point, trial: GradientTrial, shortened: bool) -> NewStep:
        cycle.uses += 1
        return super()._renew(cycle, point, trial, shortened) if point.nit == 1 or cycle.uses >= self.cycle else None


@dataclass(frozen=True, kw_only=True)
class BB(AdaptiveSearch):
    """Barzilai-Borwein: a new step at every iteration."""

    name = "bb"


@dataclass(frozen=True, kw_only=True)
class SPG(GradientMethod):
    """SPG2 of Birgin, Martinez and Raydan: BB steps, searched against the largest of the last `memory` values."""

    name = "spg"

    memory: int = 10

    def _renew(self, cycle: Cycle, point: Point, trial: GradientTrial, shortened: bool) -> NewStep:
        return (trial.ss / trial.sy, "BB1") if trial.sy > 0 else (math.inf, "grow")


@dataclass(frozen=True, kw_only=True)
class ABBmin(AdaptiveSearch):
    """The long BB step, or the least of the last `window` short ones when short / long is under a moving threshold."""

    name = "abbmin"

    window: int = 5
    threshold: float = 0.5

    def _renew(self, cycle: Cycle, point: Point, trial: GradientTrial, shortened: bool) -> NewStep:
        if trial.sy <= 0 or trial.yy <= 0:
            # The last step may have been a very short one, far below the scale that the curvature sets.
            return max(_GROWTH * point.last_step, -trial.ss / trial.sy if trial.sy < 0 else 0.0), "grow"
        long = trial.ss / trial.sy
        short = trial.sy / trial.yy
        cycle.short_steps.append(short)
        del cycle.short_steps[: -self.window]
        if short < self.threshold * cycle.threshold_factor * long:
            cycle.threshold_factor *= 0.9
            return min(cycle.short_steps), "BB2"
        cycle.threshold_factor *= 1.1
        return long, "BB1"
