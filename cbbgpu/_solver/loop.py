"""The one loop behind every method, backend and number of ranks: test, search, accept."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

from .._status import Status, Stop
from .best import Best, is_clearly_above_best
from .first_step import checked_length, first_length
from .parts import Common, Parts, Record
from .point import Point, Start
from .precision import Precision
from .rounding import Rounding, looks_single
from .stopping.budget import Budget
from .stopping.convergence import ConvergenceTest
from .stopping.limits import Limits
from .stopping.probes import Probes, ProbeVectors
from .stopping.stalls import Stalls, is_bottomless

Observers = Sequence[Callable[[Point], None]]
# Makes a method's direction and search at a start, with the caller's first step if there is one.
Builder = Callable[[Common, Start, float | None], Parts]

# With no best point to go back to, this many points may pass the test above it before the solve gives up.
_PASSES_ABOVE_BEST = 20
_STALLS = (Status.PRECISION, Status.BAD_GRADIENT, Status.NOT_FINITE)


class Vectors(Protocol):
    """All that the loop asks of a workspace. A method asks for its own steps."""

    is_confined: bool  # every variable has two finite bounds
    extent: float  # the size of the largest finite bound
    keeps_best: bool  # there is a vector to set a point aside in
    measures_by_step: bool  # a point's gradient norm comes from the step that led there, and cannot be had again

    def elapsed(self) -> float:
        """Seconds since the start, the same on every rank."""

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        """Moves to the last trial point. The old x may be set aside as the best one, or an older best dropped."""

    def try_best(self) -> Start:
        """Makes the point set aside the trial point, and evaluates the objective there."""


class Loop:
    def __init__(
        self,
        build: Builder,
        first_step: float | None,
        limits: Limits,
        precision: Precision,
        vectors: Vectors,
        prober: ProbeVectors,
        start: Start,
    ) -> None:
        self._build, self._first_step, self._start = build, first_step, start
        self._limits, self._precision, self._vectors, self._prober = limits, precision, vectors, prober
        size = prober.x_norm()
        self.point = Point.at_start(start, size, first_length(size, vectors.extent))
        self._best = Best(f=start.f, grad_norm=start.grad_norm)
        self.rounding = Rounding(is_single=None if precision.eps < 1e-10 else False)
        self._stalls = Stalls(f=start.f, grad_norm=start.grad_norm)
        self._common = Common(precision, self.point, self.rounding, self._stalls)
        self.direction, self._search = build(self._common, start, first_step)
        self.budget = Budget(limits, self.point, self._best, vectors.elapsed)
        self._probes = Probes(precision, self.point, prober, self.budget.spend)
        self.test = ConvergenceTest(precision, self.point, self._probes)
        self._is_default_test = not limits.has_tolerance
        self._tolerance = 0.0  # the gradient norm that passes with no further look
        self._finite_trials = -1  # of the search under way; -1 before its first trial
        self.is_random = False  # the objective was found to give different values at one point

    @property
    def records(self) -> list[Record]:
        """Every part's state. With the vectors, it is a whole checkpoint."""
        shared = self.point, self._best, self.rounding, self._stalls, self.test.curvature, self.test.evidence
        return [*shared, self.direction.state, *filter(None, [self._search.state])]

    @property
    def likely_tolerance(self) -> float:
        """A positive guess at the gradient norm on which the solve will end."""
        first, precision = self.point.grad_norm_start, self._precision
        return self._limits.tolerance(first) or first * (
            precision.stiff_share if self._is_default_test else precision.eps
        )

    def run(self, observers: Observers) -> Status:
        point = self.point  # which a checkpoint may have restored
        self._tolerance = self._limits.tolerance(point.grad_norm_start)
        if self.rounding.is_single:
            self._precision.narrow()
        try:
            while True:
                if self._passes(observers):
                    if not self._is_above_best(point.f):
                        return Status.CONVERGED
                    if self._restart_from_best():
                        continue
                self._check_for_a_stop()
                self._iterate(observers)
        except Stop as stop:
            return stop.status

    def finish(self, status: Status) -> Status:
        """Moves to the point that the caller gets, and lets the convergence test there decide on success."""
        if status == Status.CONVERGED:
            return status
        if self._best.is_behind and status != Status.CALLBACK:
            self._return_to_best()
        with suppress(Stop):  # the budget may leave no evaluation for a probe
            if not self._is_above_best(self.point.f) and self._passes_after(status):
                return Status.CONVERGED
            self.is_random = status in _STALLS and self._probes.is_random()
        return status

    def _iterate(self, observers: Observers) -> None:
        point, grad_norm = self.point, self.point.grad_norm
        if point.nfev == 1 and self._first_step is None:
            self._check_first_length()
        self._finite_trials = -1
        t = self._search.find(self._before_trial if self._is_default_test else self.budget.spend, self._tolerance)
        if t is None:
            self.budget.commit()
            return
        direction, trial = self.direction, self.direction.last
        self._accept(trial.f, trial.grad_norm, direction.step_length())
        if self._is_default_test:
            self.test.curvature.note_step(direction.secant(), grad_norm, point)
        point.rule = direction.advance()
        self._search.advance(t)
        self._stalls.note(self._precision, point, self.rounding.noise, trial, t < 1)
        for observe in observers:
            observe(point)

    def _before_trial(self) -> None:
        """A search that keeps trying may be looking for nothing, since x is the answer already."""
        if self._finite_trials < 0:
            self._finite_trials = 0
        elif self.direction.last.finite:
            self._finite_trials += 1
            holds = self.test.holds_in_a_search(self._finite_trials, self.direction.secant())
            if holds and not self._is_above_best(self.point.f):
                raise Stop(Status.CONVERGED)
        self.budget.spend()

    def _accept(self, f: float, grad_norm: float, step: float) -> None:
        point, best = self.point, self._best
        is_best = not self._vectors.keeps_best or best.is_beaten(f, grad_norm, point.f_min, self.rounding.noise)
        if not is_best and grad_norm <= self._tolerance:
            is_best = not self._is_above_best(f)  # the solve ends here
        if not is_best and self.budget.nfev >= self._limits.maxfun:
            raise Stop(Status.MAXFUN)  # no evaluation would be left to come back with
        self._vectors.accept(not (is_best or best.is_behind), is_best)
        best.is_behind = not is_best
        if is_best:
            best.f, best.grad_norm = f, grad_norm
        point.f, point.grad_norm, point.last_step = f, grad_norm, step
        if f < point.f_min:
            point.f_min = f
        point.nit += 1
        self.budget.commit()

    def _passes(self, observers: Observers) -> bool:
        """The convergence test, which may also move to a minimiser at 0."""
        point, test = self.point, self.test
        if point.grad_norm <= self._tolerance or not self._is_default_test:
            return point.grad_norm <= self._tolerance
        if not test.is_worth_probing():
            return False
        for holds in (test.holds, test.holds_at_infinity):
            passes = holds()
            self.budget.commit()
            if passes:
                return True
        origin = test.origin() if point.nit < self._limits.maxiter else None
        if origin is None or self._is_above_best(origin.f):
            self.budget.commit()
            return False
        self._accept(origin.f, origin.grad_norm, 0.0)
        point.rule = "origin"
        for observe in observers:
            observe(point)
        return True

    def _passes_after(self, status: Status) -> bool:
        if self.point.grad_norm <= self._tolerance or not self._is_default_test:
            return self.point.grad_norm <= self._tolerance
        if status == Status.MAXITER:
            return self.point.nit > 0 and self.test.holds_at_rounding()
        return status in _STALLS and self.test.holds_at_a_stall()

    def _check_for_a_stop(self) -> None:
        precision, point, rounding, stalls = self._common
        if not self._vectors.is_confined and (
            stalls.has_run_off or (point.f < 0 and is_bottomless(precision, point, point.f, self._growth_of_x))
        ):
            raise Stop(Status.UNBOUNDED)
        if stalls.has_stalled(precision, point, rounding):
            raise Stop(stalls.cause())
        if point.nit >= self._limits.maxiter:
            raise Stop(Status.MAXITER)
        if rounding.is_single is None and (stalls.null_steps or looks_single(point, rounding.noise)):
            rounding.is_single = self._probes.ignores_last_digits()
            self.budget.commit()
            if rounding.is_single:
                precision.narrow()

    def _check_first_length(self) -> None:
        self.point.unit = checked_length(self.point.unit, self._probes)
        if self.budget.nfev > self.point.nfev:
            self.budget.commit()
            self.direction, self._search = self._build(self._common, self._start, None)

    def _growth_of_x(self) -> float:
        return self._prober.x_norm() / max(self.point.size_start, self.point.unit)

    def _is_above_best(self, f: float) -> bool:
        return is_clearly_above_best(self._precision, self.point, f, self.rounding.noise)

    def _restart_from_best(self) -> bool:
        """For a point that passes the test although f was clearly lower before. False if that one was not kept."""
        start = self._return_to_best() if self._best.is_behind else None
        if start is None:
            self._best.passes_above += 1
            if self.point.grad_norm == 0 or self._best.passes_above > _PASSES_ABOVE_BEST:
                raise Stop(Status.ABOVE_BEST)
            return False
        # The new search has no higher value to go by, so it cannot climb out again.
        self.direction, self._search = self._build(self._common, start, None)
        self._stalls.start_afresh(self.point)
        self.test.start_afresh()
        return True

    def _return_to_best(self) -> Start | None:
        """An objective that has broken down since leaves us the last point, and None."""
        point, best = self.point, self._vectors.try_best()
        self._best.is_behind = False
        self.budget.commit(from_reserve=1)
        if not best.finite:
            return None
        self._vectors.accept(set_aside=False, drop_best=False)
        point.f = best.f
        point.grad_norm = self._best.grad_norm if self._vectors.measures_by_step else best.grad_norm
        return best
