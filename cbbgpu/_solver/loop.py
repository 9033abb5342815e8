"""The one loop behind every method, backend and number of ranks."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

from .._measure import Trial
from .._status import Status, Stop
from .best import Best, is_clearly_above_best
from .budget import Budget
from .first_step import checked_length, first_length
from .limits import Limits
from .methods import Method
from .parts import Common
from .precision import Precision
from .probes import Probes, ProbeVectors
from .rounding import Rounding, looks_single
from .stalls import Progress, is_bottomless
from .state import Point
from .verdict import Verdict

Observers = Sequence[Callable[[Point], None]]

# With no best point to go back to, this many points may pass the test above it before the solve gives up.
_PASSES_ABOVE_BEST = 20
_STALLS = (Status.PRECISION, Status.BAD_GRADIENT, Status.NOT_FINITE)


class Vectors(ProbeVectors, Protocol):
    """All that the loop asks of the vectors. A method asks for its own steps."""

    confined: bool  # every variable has two finite bounds
    extent: float  # the size of the largest finite bound
    keeps_best: bool  # there is a vector to set a point aside in
    measures_by_step: bool  # a point's gradient norm cannot be had again
    elapsed: Callable[[], float]  # seconds since the start, the same on every rank

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        """Moves to the last trial point. The old x may be set aside as the best one, or an older best dropped."""

    def try_best(self) -> Trial:
        """Makes the point set aside the trial point, and evaluates the objective there."""


class Loop:
    def __init__(
        self,
        method: Method,
        first_step: float | None,
        limits: Limits,
        precision: Precision,
        vectors: Vectors,
        start: Trial,
    ) -> None:
        self._method, self._limits, self._precision, self._vectors = method, limits, precision, vectors
        size = vectors.size()
        self.point = Point.at_start(start.f, start.grad_norm, size, first_length(size, vectors.extent))
        self._best = Best(best_f=start.f, best_grad_norm=start.grad_norm)
        self.rounding = Rounding(is_single=None if precision.eps < 1e-10 else False)
        self._progress = Progress(progress_f=start.f, progress_grad_norm=start.grad_norm)
        self._common = Common(precision, self.point, self.rounding, self._progress)
        self.direction, self._search = method._build(self._common, vectors, start, first_step)
        self.budget = Budget(limits, self.point, self._best, vectors.elapsed)
        self._probes = Probes(precision, self.point, vectors, self.budget.spend)
        self.verdict = Verdict(limits, precision, self.point, self._probes)
        self._start, self._first_step = start, first_step
        self.is_random = False  # the objective gives different values at one point

    @property
    def records(self) -> list[Any]:
        """Every part's state. With the vectors, it is a whole checkpoint, so no two fields may share a name."""
        shared = self.point, self._best, self.rounding, self._progress, self.verdict.gauge, self.verdict.evidence
        return [*shared, self.direction.state, self._search.state]

    def run(self, observers: Observers) -> Status:
        if self.rounding.is_single:
            self._precision.narrow()
        self._tolerance = self.verdict.tolerance  # a checkpoint may have been restored
        try:
            while not self._is_solved(observers):
                self._check_iterate()
                if self.point.nfev == 1 and self._first_step is None:
                    self._check_first_length()
                self._iterate(observers)
        except Stop as stop:
            return stop.status
        return Status.CONVERGED

    def finish(self, status: Status) -> Status:
        """Moves to the point that the caller gets, and lets the stopping test there decide on success."""
        if status == Status.CONVERGED:
            return status
        if self._best.best_is_behind and status != Status.CALLBACK:
            self._return_to_best()
        may_pass = not self._is_above_best(self.point.f)
        if may_pass and self.point.grad_norm <= self._tolerance:
            return Status.CONVERGED
        with suppress(Stop):
            if may_pass and not self.verdict.is_literal and self._holds_after(status):
                return Status.CONVERGED
            self.is_random = status in _STALLS and self._probes.is_random()
        return status

    def _holds_after(self, status: Status) -> bool:
        if status == Status.MAXITER:
            return self.point.nit > 0 and self.verdict.holds_at_rounding()
        return status in _STALLS and self.verdict.holds_at_a_stall()

    def _check_first_length(self) -> None:
        point = self.point
        point.unit = checked_length(point.unit, self._probes)
        if self.budget.nfev > point.nfev:
            self.budget.book()
            self.direction, self._search = self._method._build(self._common, self._vectors, self._start, None)

    def _is_solved(self, observers: Observers) -> bool:
        while self._passes(observers):
            if not self._is_above_best(self.point.f):
                return True
            best = self._return_to_best() if self._best.best_is_behind else None
            if best is None:
                self._best.passes_above_best += 1
                if self.point.grad_norm == 0 or self._best.passes_above_best > _PASSES_ABOVE_BEST:
                    raise Stop(Status.ABOVE_BEST)
                return False
            # The new search has no higher value to go by, so it cannot climb out again.
            self.direction, self._search = self._method._build(self._common, self._vectors, best, None)
            self._progress.start_afresh(self.point)
            self.verdict.start_afresh()
        return False

    def _passes(self, observers: Observers) -> bool:
        verdict, point = self.verdict, self.point
        if point.grad_norm <= self._tolerance or verdict.is_literal:
            return point.grad_norm <= self._tolerance
        if self._booked(verdict.holds()) or self._booked(verdict.is_at_infinity()):
            return True
        origin = self._booked(verdict.origin()) if point.nit < self._limits.maxiter else None
        if origin is None or self._is_above_best(origin.f):
            return False
        self._accept(origin.f, origin.grad_norm, 0.0)
        point.rule = "origin"
        for observe in observers:
            observe(point)
        return True

    def _iterate(self, observers: Observers) -> None:
        point, direction, tolerance = self.point, self.direction, self._tolerance
        grad_norm = point.grad_norm
        self._trials = 0  # of this search, that were finite
        found = self._search.find(self._evaluate if self.verdict.is_literal else self._evaluate_or_stop, tolerance)
        if found is None:
            self.budget.book()
            return
        trial, t = found
        self._accept(trial.f, trial.grad_norm, direction.step_length(t))
        if not self.verdict.is_literal:
            self.verdict.gauge.note_step(direction.secant(trial, t), grad_norm, point)
        self._search.advance(t)
        point.rule = direction.advance(trial, t)
        self._progress.note(self._precision, point, self.rounding.noise, trial, t < 1)
        for observe in observers:
            observe(point)

    def _check_iterate(self) -> None:
        point, rounding = self.point, self.rounding
        if not self._vectors.confined and (
            self._search.is_unbounded() or is_bottomless(self._precision, point, point.f, self._growth_of_x)
        ):
            raise Stop(Status.UNBOUNDED)
        if self._progress.has_stalled(self._precision, point, rounding):
            raise Stop(self._progress.cause_of_stall())
        if point.nit >= self._limits.maxiter:
            raise Stop(Status.MAXITER)
        if rounding.is_single is None and (self._progress.null_steps or looks_single(point, rounding.noise)):
            rounding.is_single = self._booked(self._probes.ignores_last_digits())
            if rounding.is_single:
                self._precision.narrow()

    def _growth_of_x(self) -> float:
        return self._vectors.size() / max(self.point.size_start, self.point.unit)

    def _booked(self, outcome: Any) -> Any:
        """For a probe that brings no point to accept. `_accept` books the others."""
        if not isinstance(outcome, tuple):
            self.budget.book()
        return outcome

    def _evaluate(self, t: float) -> Any:
        self.budget.spend()
        return self.direction.try_step(t)

    def _evaluate_or_stop(self, t: float) -> Any:
        if self._trials and self._last[0].finite:
            holds = self.verdict.holds_in_a_search(self._trials, self.direction.secant(*self._last))
            if holds and not self._is_above_best(self.point.f):
                raise Stop(Status.CONVERGED)
        trial = self._evaluate(t)
        self._trials += trial.finite
        self._last: tuple[Any, float] = trial, t
        return trial

    def _is_above_best(self, f: float) -> bool:
        return is_clearly_above_best(self._precision, self.point, f, self.rounding.noise)

    def _accept(self, f: float, grad_norm: float, step: float) -> None:
        point, best = self.point, self._best
        leads = not self._vectors.keeps_best or best.is_beaten(f, grad_norm, point.f_min, self.rounding.noise)
        if not leads and grad_norm <= self._tolerance:
            leads = not self._is_above_best(f)  # the solve ends here
        if not leads and self.budget.nfev >= self._limits.maxfun:
            raise Stop(Status.MAXFUN)  # no evaluation would be left to come back with
        self._vectors.accept(not (leads or best.best_is_behind), leads)
        best.best_is_behind = not leads
        if leads:
            best.best_f, best.best_grad_norm = f, grad_norm
        point.f, point.grad_norm, point.last_step = f, grad_norm, step
        if f < point.f_min:
            point.f_min = f
        point.nit += 1
        self.budget.book()

    def _return_to_best(self) -> Trial | None:
        """An objective that has broken down since leaves us the last point, and None."""
        point, best = self.point, self._vectors.try_best()
        self._best.best_is_behind = False
        self.budget.book(from_reserve=1)
        if not best.finite:
            return None
        self._vectors.accept(set_aside=False, drop_best=False)
        point.f = best.f
        point.grad_norm = self._best.best_grad_norm if self._vectors.measures_by_step else best.grad_norm
        return best
