"""The non-monotone backtracking search."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from .._measure import Measure
from .._status import Status, Stop
from .backtrack import SHORTEST, Backtracking
from .parts import Common
from .reference import Reference
from .rounding import noise_shown
from .stalls import contradicts_gradient

# Hopeless trials are skipped once the parabola has foreseen this many rejections in a row.
_TRUST = 3
_VAST = 1e15  # a step of this many units


class Proposal(Protocol):
    """What the search reads of its direction's state."""

    step: float
    uses: int
    is_longest: bool


@dataclass(slots=True, kw_only=True)
class SearchState(Reference):
    foreseen: int = 0  # rejections in a row that a parabola predicted


@dataclass
class NonMonotoneSearch:
    common: Common
    proposal: Proposal
    backtracking: Backtracking
    decrease: float
    memory: int
    adaptive: tuple[int, int] | None  # the patience and the streak; None to beat the largest recent value

    def __post_init__(self) -> None:
        f = self.common.point.f
        self.state = SearchState(recent=[f], f_reference=f, f_candidate=f)

    def find(self, evaluate: Callable[[float], Measure], tolerance: float) -> tuple[Measure, float]:
        (precision, point, rounding, progress), state = self.common, self.state
        t, noise, foreseen = 1.0, rounding.noise, state.foreseen
        rejected: list[tuple[float, Measure]] = []
        expect_rejection = False
        while True:
            trial = evaluate(t)
            # The first trial of a new step gets the most room.
            reference = state.value(not rejected and self.proposal.uses == 0)
            if not trial.finite:
                progress.saw_minus_infinity |= trial.f == -math.inf
            elif trial.ss < 0:
                raise Stop(Status.NOT_POSITIVE_DEFINITE)
            else:
                if shown := noise_shown(precision, point, trial):
                    noise = max(noise, shown)
                if trial.f <= reference + self.decrease * trial.slope or self._is_lost(trial, reference, noise):
                    break
            foreseen += expect_rejection
            rejected.append((t, trial))
            shorter = self.backtracking.shorten(point.f, trial, t)
            hopeful = self.backtracking.first_hopeful(point.f, state.value(generous=False), trial, t)
            t, expect_rejection = (hopeful, False) if foreseen >= _TRUST else (shorter, hopeful < shorter)
            if t * max(1.0, self.proposal.step * point.grad_norm / point.unit) < SHORTEST:
                self._judge_backtracking(rejected, None)

        if rejected:
            self._judge_backtracking(rejected, trial)
        if trial.f == point.f:
            progress.null_steps += self._is_null(trial)
        state.foreseen = 0 if expect_rejection else foreseen
        rounding.note(precision, trial.f, reference, noise)
        return trial, t

    def advance(self, t: float) -> None:
        point, state = self.common.point, self.state
        state.note(point.f, point.f_min, t < 1, self.memory)
        if self.adaptive:
            state.adapt(point.f_min, self.memory, *self.adaptive)
        else:
            state.f_reference = max(state.recent)

    def is_unbounded(self) -> bool:
        """x has run a vast way, and the step could grow no further."""
        point, step = self.common.point, self.proposal.step
        is_vast = self.proposal.is_longest and point.last_step >= step and step * point.grad_norm > _VAST * point.unit
        return is_vast and point.f < self.state.recent[0]

    def _is_null(self, trial: Measure) -> bool:
        return trial.f == self.common.point.f and trial.yy == 0

    def _is_lost(self, trial: Measure, reference: float, noise: float) -> bool:
        """Whether the decrease is there, but lost in the rounding of f."""
        precision, point, rounding, _ = self.common
        if not rounding.is_near(precision, trial.f, reference, noise):
            return False
        # The same test on a parabola drawn from the two slopes, which rounding in f cannot touch.
        ceiling = reference + max(precision.allowance * point.scale_of(reference), noise)
        return trial.f <= ceiling and trial.end_slope <= 2 * (ceiling - point.f) + (2 * self.decrease - 1) * trial.slope

    def _judge_backtracking(self, rejected: list[tuple[float, Measure]], accepted: Measure | None) -> None:
        """Stops the solve if the search found no step that moves x, or crept uphill against the gradient's word."""
        precision, point, _, progress = self.common
        if not rejected[-1][1].finite:
            progress.not_finite_nit = point.nit
        uphill = accepted is None or 0 <= accepted.f - point.f <= precision.allowance * abs(point.f)
        if uphill and contradicts_gradient(point.f, rejected):
            raise Stop(Status.BAD_GRADIENT)
        if accepted is None or self._is_null(accepted):
            raise Stop(progress.cause_of_stall())
