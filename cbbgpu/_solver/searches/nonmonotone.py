"""The non-monotone Armijo search of Grippo, Lampariello and Lucidi (1986), which backtracks from the full step.

A trial is accepted if f <= R + delta g.s, where the reference value R may be above the current f. `reference.py`
chooses R, and `backtracking.py` the next trial. delta is `armijo`, and M is `memory`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..._records.totals import GradientTrial
from ..._status import Status, Stop
from ..parts import Common
from ..rounding import noise_shown
from ..stopping.faults import contradicts_gradient
from .backtracking import SHORTEST, Backtracking
from .reference import Reference

# Hopeless trials are skipped once the parabola has foreseen this many rejections in a row.
_TRUST = 3
_VAST = 1e15  # a step of this many units


class Proposal(Protocol):
    step: float  # alpha
    uses: int  # how often it has been taken in full
    is_longest: bool  # it is at its upper limit


class GradientDirection(Protocol):
    """What this search asks of a `Direction`."""

    @property
    def state(self) -> Proposal: ...

    def try_step(self, t: float) -> GradientTrial: ...


@dataclass(slots=True, kw_only=True)
class SearchState(Reference):
    foreseen: int = 0  # rejections in a row that a parabola predicted


@dataclass
class NonMonotoneSearch:
    common: Common
    direction: GradientDirection
    backtracking: Backtracking
    armijo: float
    memory: int
    adaptive: tuple[int, int] | None  # the patience and the streak; None to beat the largest recent value

    def __post_init__(self) -> None:
        f = self.common.point.f
        self.proposal = self.direction.state
        self.state = SearchState(recent=[f], f_reference=f, f_candidate=f)

    def find(self, before_trial: Callable[[], None], tolerance: float) -> float:
        precision, point, rounding, progress = self.common
        state = self.state
        t = 1.0
        noise = rounding.noise
        foreseen = state.foreseen
        rejected: list[tuple[float, GradientTrial]] = []
        expect_rejection = False
        while True:
            before_trial()
            trial = self.direction.try_step(t)
            # The first trial of a new step gets the most room.
            reference = state.value(not rejected and self.proposal.uses == 0)
            if not trial.finite:
                progress.saw_minus_infinity |= trial.f == -math.inf
            elif trial.ss < 0:
                raise Stop(Status.NOT_POSITIVE_DEFINITE)
            else:
                if shown := noise_shown(precision, point, trial):
                    noise = max(noise, shown)
                # Bounds can turn a step uphill, if its metric is no diagonal. It must beat the reference all the same.
                is_low = trial.f <= reference - self.armijo * abs(trial.slope)
                if is_low or self._meets_armijo_by_slopes(trial, reference, noise):
                    break
            foreseen += expect_rejection
            rejected.append((t, trial))
            shorter = self.backtracking.shorten(point.f, trial, t)
            hopeful = self.backtracking.first_hopeful(point.f, state.value(generous=False), trial, t)
            t, expect_rejection = (hopeful, False) if foreseen >= _TRUST else (shorter, hopeful < shorter)
            if t * max(1.0, self.proposal.step * point.grad_norm / point.unit) < SHORTEST:
                self._diagnose(rejected, None)

        if rejected:
            self._diagnose(rejected, trial)
        if trial.f == point.f:
            progress.null_steps += self._is_null(trial)
        state.foreseen = 0 if expect_rejection else foreseen
        rounding.note(precision, trial.f, reference, noise)
        return t

    def advance(self, t: float) -> None:
        point = self.common.point
        state = self.state
        state.note(point.f, point.f_min, t < 1, self.memory)
        if self.adaptive:
            state.adapt(point.f_min, self.memory, *self.adaptive)
        else:
            state.f_reference = max(state.recent)
        step = self.proposal.step
        is_vast = self.proposal.is_longest and point.last_step >= step and step * point.grad_norm > _VAST * point.unit
        self.common.progress.has_run_off = is_vast and point.f < state.recent[0]

    def _is_null(self, trial: GradientTrial) -> bool:
        """Whether the step was too short to move x."""
        return trial.f == self.common.point.f and trial.yy == 0

    def _meets_armijo_by_slopes(self, trial: GradientTrial, reference: float, noise: float) -> bool:
        """Whether the decrease is there, but lost in the rounding of f."""
        precision, point, rounding, _ = self.common
        if not rounding.is_near(precision, trial.f, reference, noise):
            return False
        # The same test on a parabola drawn from the two slopes, which rounding in f cannot touch.
        ceiling = reference + max(precision.allowance * point.scale_of(reference), noise)
        return trial.f <= ceiling and trial.end_slope <= 2 * (ceiling - point.f) + (2 * self.armijo - 1) * trial.slope

    def _diagnose(self, rejected: list[tuple[float, GradientTrial]], accepted: GradientTrial | None) -> None:
        """Stops the solve if the search found no step that moves x, or f did not do what its gradient says."""
        precision, point, _, progress = self.common
        if not rejected[-1][1].finite:
            progress.not_finite_nit = point.nit
        uphill = accepted is None or 0 <= accepted.f - point.f <= precision.allowance * abs(point.f)
        if uphill and (misfit := contradicts_gradient(precision.eps, point.f, rejected)):
            progress.noise = max(progress.noise, misfit)
            raise Stop(Status.BAD_GRADIENT)
        if accepted is None or self._is_null(accepted):
            raise Stop(progress.cause())
