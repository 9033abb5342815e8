"""The one loop behind every method, backend and number of ranks."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from .._measure import Trial
from .._status import Status, Stop
from .best import Best
from .limits import Limits
from .methods import Method
from .parts import Common
from .precision import Precision
from .rounding import Rounding
from .stalls import Progress
from .state import Point


class Vectors(Protocol):
    """All that the loop asks of the vectors. A method asks for its own steps."""

    confined: bool  # every variable has two finite bounds
    keeps_best: bool  # there is a vector to set a point aside in

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        """Moves to the last trial point. The old x may be set aside as the best one, or an older best dropped."""

    def try_best(self) -> Trial:
        """Makes the point set aside the trial point, and evaluates the objective there."""

    def elapsed(self) -> float:
        """Seconds since the start, the same on every rank."""


class Loop:
    def __init__(self, method: Method, limits: Limits, precision: Precision, vectors: Vectors, start: Trial) -> None:
        self._limits, self._precision, self._vectors = limits, precision, vectors
        self.point = Point.at_start(start.f, start.grad_norm)
        self._best = Best(best_f=start.f, best_grad_norm=start.grad_norm)
        self._rounding, self._progress = Rounding(), Progress(progress_f=start.f, progress_grad_norm=start.grad_norm)
        common = Common(precision, self.point, self._rounding, self._progress)
        self._direction, self._search = method._build(common, vectors, start)
        # point.nfev stands still during a search, so that a resumed run can repeat an unfinished one.
        self._pending = 0

    @property
    def records(self) -> list[Any]:
        """Every part's state. With the vectors, it is a whole checkpoint, so no two fields may share a name."""
        return [self.point, self._best, self._rounding, self._progress, self._direction.state, self._search.state]

    @property
    def nfev(self) -> int:
        return self.point.nfev + self._pending

    @property
    def tolerance(self) -> float:
        return self._limits.tolerance(self._precision, self.point.grad_norm_start)

    def run(self, observers: Sequence[Callable[[Point], None]]) -> Status:
        point, direction, search, tolerance = self.point, self._direction, self._search, self.tolerance
        try:
            while point.grad_norm > tolerance:
                self._check_iterate()
                found = search.find(self._evaluate, tolerance)
                if found is None:
                    point.nfev, self._pending = self.nfev, 0
                    continue
                trial, t = found
                self._accept(trial, t, converged=trial.grad_norm <= tolerance)
                search.advance(t)
                point.rule = direction.advance(trial, t)
                self._progress.note(self._precision, point, self._rounding.noise, trial, shortened=t < 1)
                for observe in observers:
                    observe(point)
        except Stop as stop:
            return stop.status
        return Status.CONVERGED

    def finish(self, status: Status) -> Status:
        """Moves to the point that the caller gets, and lets the stopping test there decide on success."""
        point = self.point
        if self._best.best_is_behind and status not in (Status.CONVERGED, Status.CALLBACK):
            best = self._vectors.try_best()
            self._pending += 1
            if best.finite:  # an objective that has broken down since leaves us the last point
                self._vectors.accept(set_aside=False, drop_best=False)
                point.f, point.grad_norm = best.f, best.grad_norm
        return Status.CONVERGED if point.grad_norm <= self.tolerance else status

    def _check_iterate(self) -> None:
        if not self._vectors.confined and self._search.is_unbounded():
            raise Stop(Status.UNBOUNDED)
        if self._progress.has_stalled(self._precision, self.point, self._rounding):
            raise Stop(self._progress.cause_of_stall())
        if self.point.nit >= self._limits.maxiter:
            raise Stop(Status.MAXITER)

    def _evaluate(self, t: float) -> Any:
        # One evaluation stays in reserve for the gradient of a best point left behind.
        if self.nfev + self._best.best_is_behind >= self._limits.maxfun:
            raise Stop(Status.MAXFUN)
        if self._vectors.elapsed() >= self._limits.max_time:
            raise Stop(Status.MAX_TIME)
        self._pending += 1
        return self._direction.try_step(t)

    def _accept(self, trial: Trial, t: float, converged: bool) -> None:
        point, best, f, grad_norm = self.point, self._best, trial.f, trial.grad_norm
        leads = (
            not self._vectors.keeps_best or converged or best.is_beaten(f, grad_norm, point.f_min, self._rounding.noise)
        )
        if not leads and self.nfev >= self._limits.maxfun:
            raise Stop(Status.MAXFUN)  # no evaluation would be left to come back with
        self._vectors.accept(set_aside=not leads and not best.best_is_behind, drop_best=leads)
        best.best_is_behind = not leads
        if leads:
            best.best_f, best.best_grad_norm = f, grad_norm
        point.f, point.grad_norm, point.f_min = f, grad_norm, min(f, point.f_min)
        point.last_step = self._direction.step_length(t)
        point.nit, point.nfev, self._pending = point.nit + 1, self.nfev, 0
