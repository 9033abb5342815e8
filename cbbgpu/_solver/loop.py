"""The one loop behind every method, backend and number of ranks."""

from collections.abc import Callable, Sequence
from typing import Protocol

from .._measure import Measure
from .._status import Status, Stop
from .methods import Method
from .precision import Precision
from .reference import update_reference
from .search import line_search
from .state import State
from .steps import update_step
from .stopping import Limits, cause_of_stall, has_stalled, is_best, is_bottomless, note_progress


class Vectors(Protocol):
    """All that the loop asks of the vectors."""

    confined: bool  # every variable has two finite bounds

    def start(self) -> Measure:
        """Evaluates the objective at x."""

    def try_step(self, step: float, t: float) -> Measure:
        """Evaluates the objective at x + t d, where d = P(x - step C g) - x."""

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        """Moves to the last trial point. The old x may be set aside as the best one, or an older best dropped."""

    def try_best(self) -> Measure:
        """Makes the point set aside the trial point, and evaluates the objective there."""

    def elapsed(self) -> float:
        """Seconds since the start, the same on every rank."""


class Loop:
    def __init__(
        self, method: Method, limits: Limits, precision: Precision, vectors: Vectors, state: State, keep_best: bool
    ) -> None:
        self.method, self.limits, self.precision = method, limits, precision
        self.vectors, self.state, self.keep_best = vectors, state, keep_best
        self.tolerance = limits.tolerance(precision, state.grad_norm_start)
        # state.nfev stands still during a search, so that a resumed run can repeat an unfinished one.
        self.nfev = state.nfev

    def run(self, observers: Sequence[Callable[[State], None]]) -> Status:
        method, precision, state = self.method, self.precision, self.state
        try:
            while state.grad_norm > self.tolerance:
                self._check_iterate()
                trial, t = line_search(method, precision, state, self._evaluate)
                self._accept(trial, t)
                update_reference(method, state, shortened=t < 1)
                update_step(method, state, trial, shortened=t < 1)
                note_progress(precision, state, trial, shortened=t < 1)
                for observe in observers:
                    observe(state)
        except Stop as stop:
            return stop.status
        return Status.CONVERGED

    def finish(self, status: Status) -> Status:
        """Moves to the point that the caller gets, and lets the stopping test there decide on success."""
        state = self.state
        if state.best_is_behind and status not in (Status.CONVERGED, Status.CALLBACK):
            best = self.vectors.try_best()
            self.nfev += 1
            if best.finite:  # an objective that has broken down since leaves us the last point
                self.vectors.accept(set_aside=False, drop_best=False)
                state.f, state.grad_norm = best.f, best.grad_norm
        return Status.CONVERGED if state.grad_norm <= self.tolerance else status

    def _check_iterate(self) -> None:
        if is_bottomless(self.method, self.state) and not self.vectors.confined:
            raise Stop(Status.UNBOUNDED)
        if has_stalled(self.precision, self.state):
            raise Stop(cause_of_stall(self.state))
        if self.state.nit >= self.limits.maxiter:
            raise Stop(Status.MAXITER)

    def _evaluate(self, step: float, t: float) -> Measure:
        # One evaluation stays in reserve for the gradient of a best point left behind.
        if self.nfev + self.state.best_is_behind >= self.limits.maxfun:
            raise Stop(Status.MAXFUN)
        if self.vectors.elapsed() >= self.limits.max_time:
            raise Stop(Status.MAX_TIME)
        self.nfev += 1
        return self.vectors.try_step(step, t)

    def _accept(self, trial: Measure, t: float) -> None:
        state = self.state
        leads = not self.keep_best or trial.grad_norm <= self.tolerance or is_best(state, trial.f, trial.grad_norm)
        if not leads and self.nfev >= self.limits.maxfun:
            raise Stop(Status.MAXFUN)  # no evaluation would be left to come back with
        self.vectors.accept(set_aside=not leads and not state.best_is_behind, drop_best=leads)
        state.best_is_behind = not leads
        if leads:
            state.best_f, state.best_grad_norm = trial.f, trial.grad_norm
        state.f, state.grad_norm, state.last_step = trial.f, trial.grad_norm, t * state.step
        state.nit, state.nfev = state.nit + 1, self.nfev
