"""The one loop behind every method, backend and number of ranks: test, search, accept."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from .._log import log
from .._status import Status, Stop
from .best import Best, is_clearly_above_best
from .first_step import checked_length, first_length
from .parts import Common, Learner, Learnt, MetricTraits, Parts, Record
from .point import Point, Start
from .precision import Precision
from .rounding import Rounding, looks_single
from .stopping.budget import Budget
from .stopping.candidates import HOLD, ConvergenceTest, Occasion
from .stopping.confirmation import Confirmation
from .stopping.criteria import VALLEY, beside_f
from .stopping.faults import is_bottomless
from .stopping.limits import Limits
from .stopping.probes import Gain, ObjectiveProbes, ObjectiveVectors
from .stopping.progress import DOUBT, HOPELESS, WINDOW, Progress
from .stopping.valleys import Valleys, ValleyVectors

Observers = Sequence[Callable[[Point], None]]
# Makes a method's direction and search at a start, with the caller's first step if there is one.
Builder = Callable[[Common, Start, float | None], Parts]

# With no best point to go back to, this many points may pass the test above it before the solve gives up.
_PASSES_ABOVE_BEST = 20
_RETURNS = 2  # to the same best point
_MOST_RESCALING = 1e30  # which float32 can hold
STALLS = (Status.PRECISION, Status.BAD_GRADIENT, Status.NOT_FINITE)


class Vectors(Protocol):
    """All that the loop asks of a workspace. A method asks for its own steps."""

    variables: int  # on all ranks
    is_confined: bool  # every variable has two finite bounds
    extent: float  # the size of the largest finite bound
    keeps_best: bool  # there is a vector to set a point aside in
    measures_by_step: bool  # a point's gradient norm comes from the step that led there, and cannot be had again
    traits: MetricTraits

    def elapsed(self) -> float:
        """Seconds since the start, the same on every rank."""

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        """Moves to the last trial point. The old x may be set aside as the best one, or an older best dropped."""

    def try_best(self) -> Start:
        """Makes the point set aside the trial point, and evaluates the objective there."""

    def rescale(self, factor: float) -> None:
        """Multiplies a learnt diagonal on the variables that the trial point moves, and divides it on the others."""


class Prober(ObjectiveVectors, ValleyVectors, Protocol):
    def as_start(self) -> Start:
        """Measures the last probe, for a method to start from."""

    def favour_smooth(self, factor: float) -> None:
        """Teaches the metric what a smooth probe has found: smooth moves need this many times the step."""

    def survey(self, unit: float, spend: Callable[[], None]) -> None:
        """Lets the metric's operators look at the problem. `spend` counts each evaluation that they take."""


class Kept(NamedTuple):
    """What still holds when the loop is restarted."""

    learnt: Learnt | None = None  # by the method: L-BFGS's diagonal and blocks
    curvature: bool = False  # and so the pairs too
    fall: bool = False  # of f so far, as a measure of what is negligible


class _Gained(Exception):
    """Leaves a search or a stall, since the confirmation has found a lower point."""

    def __init__(self, gain: Gain, instead: Status) -> None:
        self.gain = gain
        self.instead = instead  # how the solve would end without it


class Loop:
    def __init__(
        self,
        build: Builder,
        first_step: float | None,
        limits: Limits,
        precision: Precision,
        vectors: Vectors,
        prober: Prober,
        start: Start,
    ) -> None:
        self._build = build
        self._first_step = first_step
        self._start = start
        self._limits = limits
        self._precision = precision
        self._vectors = vectors
        self._prober = prober
        size = prober.x_norm()
        self.point = Point.at_start(start, size, first_length(size, vectors.extent))
        self._best = Best(f=start.f, grad_norm=start.grad_norm)
        self.rounding = Rounding(is_single=None if precision.eps < 1e-10 else False)
        self._progress = Progress.starting_at(self.point)
        self._common = Common(precision, self.point, self.rounding, self._progress)
        self.direction, self._search = build(self._common, start, first_step)
        self.budget = Budget(limits, self.point, self._best, vectors.elapsed)
        self._probes = ObjectiveProbes(precision, self.point, prober, self.budget.spend)
        valleys = None if vectors.measures_by_step else Valleys(precision, self.point, prober, self.budget)
        confirmation = Confirmation(precision, self.point, self.rounding, self._probes, valleys)
        self._confirmation = confirmation
        self.test = ConvergenceTest(precision, self.point, self._probes, confirmation, vectors.traits.rescales)
        self._is_default_test = not limits.has_tolerance
        self._tolerance = 0.0  # the gradient norm that passes with no further look
        self._finite_trials = -1  # of the search under way; -1 before its first trial
        self._is_surveyed = vectors.traits.is_diagonal
        self.is_random = False  # the objective was found to give different values at one point
        self.noise = 0.0  # in f, if that explains a stall

    @property
    def records(self) -> list[Record]:
        """Every part's state. With the vectors, it is a whole checkpoint."""
        shared = self.point, self._best, self.rounding, self._progress, self.test.curvature, self.test.evidence
        return [*shared, *self.direction.records, *filter(None, [self._search.state])]

    @property
    def likely_tolerance(self) -> float:
        """A positive guess at the gradient norm on which the solve will end."""
        first = self.point.grad_norm_start
        precision = self._precision
        return self._limits.tolerance(first) or first * (
            precision.stiff_share if self._is_default_test else precision.eps
        )

    @property
    def learnt(self) -> Learnt | None:
        return self.direction.learnt if isinstance(self.direction, Learner) else None

    def run(self, observers: Observers, may_be_the_answer: Callable[[], bool] = lambda: True) -> Status:
        """Where x cannot be the caller's answer in any case, the test spends nothing on valleys."""
        point = self.point  # which a checkpoint may have restored
        self._tolerance = self._limits.tolerance(point.grad_norm_start)
        if self.rounding.is_single:
            self._precision.narrow()
        self._confirmation.wants_valleys = may_be_the_answer
        try:
            status = self._descend_through_gains(observers)
        finally:
            self._confirmation.wants_valleys = lambda: True  # a caller's method would tie the vectors into a cycle
        log("iteration %d: the loop ends as %s, with a gradient of %.3g", point.nit, status.name, point.grad_norm)
        return status

    def finish(self, status: Status) -> Status:
        """Moves to the point that the caller gets, which may pass the convergence test though the last did not."""
        if status == Status.CONVERGED:
            return status
        if self._best.is_behind and status != Status.CALLBACK:
            self._return_to_best()
        with suppress(Stop, _Gained):  # the budget may leave no evaluation for a probe
            is_last_chance = status == Status.MAXITER and self.point.nit > 0
            if (is_last_chance or not self._is_default_test) and self._succeeds(Occasion.LAST_CHANCE):
                return Status.CONVERGED
            if status in STALLS and not self.finds_f_random():
                self.noise = self._if_telling(self._progress.noise) or self._if_telling(self._probes.noise())
        return status

    def finds_f_random(self) -> bool:
        """It takes two evaluations."""
        self.is_random = self._probes.is_random()
        return self.is_random

    def restart(self, start: Start, first_step: float | None, kept: Kept, least_fall: float = 0.0) -> None:
        """Between two runs, once the objective or x has changed, and the workspace has measured its new `start`."""
        point = self.point
        point.f_start = start.f + (max(point.f_start - point.f, 0.0) if kept.fall else 0.0)
        point.f = point.f_min = start.f
        point.least_fall = min(least_fall, beside_f(start.f, point.f_start - start.f, self._precision))
        point.grad_norm = start.grad_norm
        self._start = start
        self._best.start_afresh(point)
        self.budget.commit()
        self._watch_afresh()
        self._start_afresh(start, first_step, kept.curvature)
        if kept.learnt is not None and start.finite and isinstance(self.direction, Learner):
            self.direction.take_over(kept.learnt, kept.curvature)

    def _descend_through_gains(self, observers: Observers) -> Status:
        gained = None
        while True:
            try:
                return self._descend(gained, observers)
            except _Gained as another:
                gained = another.with_traceback(None)  # which would lead back to this frame

    def _descend(self, gained: _Gained | None, observers: Observers) -> Status:
        try:
            if gained and not self._take(gained.gain, observers):
                return Status.BADLY_SCALED if gained.gain.is_neglected or gained.gain.flattest else gained.instead
            while True:
                if self._passes(Occasion.STEP):
                    if not self._is_above_best(self.point.f):
                        return Status.CONVERGED
                    if self._restart_from_best():
                        continue
                self._check_for_a_stop()
                self._iterate(observers)
        except Stop as stop:
            status = stop.status
        if status in STALLS and self._is_default_test and self.point.grad_norm > 0:
            if self._best.is_behind:
                self._return_to_best()
            try:
                return Status.CONVERGED if self._succeeds(Occasion.STALL, status) else status
            except Stop as stop:  # a budget that ends the probes is not the cause, but a fault that they find is
                return stop.status if stop.status == Status.NOT_POSITIVE_DEFINITE else status
        return status

    def _passes(self, occasion: Occasion, instead: Status = Status.PRECISION) -> bool:
        """The one question: whether x passes the convergence test."""
        if not self._is_default_test:
            return self.point.grad_norm <= self._tolerance
        verdict = self.test.verdict(occasion, self.direction.secant)
        if verdict is False and not self.budget.pending:  # as after most steps
            return False
        if isinstance(verdict, Gain):
            if instead == Status.BAD_GRADIENT and not verdict.is_neglected:
                return False  # f may well fall along a wrong gradient, for a while
            raise _Gained(verdict, instead)
        if occasion is Occasion.STEP:
            self.budget.commit()
        return verdict

    def _succeeds(self, occasion: Occasion, instead: Status = Status.PRECISION) -> bool:
        return not self._is_above_best(self.point.f) and self._passes(occasion, instead)

    def _take(self, gain: Gain, observers: Observers) -> bool:
        """Starts the method again from the lower point. False if such gains have been leading nowhere."""
        point = self.point
        if point.nit >= self._limits.maxiter:
            raise Stop(Status.MAXITER)
        traits = self._vectors.traits
        stiffness = gain.flattest / gain.step if gain.step else 0.0  # of the steps, over that of a smooth valley
        if traits.learns and stiffness > 1:
            log("iteration %d: the weights of Grid's coarse levels rise by up to %.3g", point.nit, stiffness)
            self._prober.favour_smooth(stiffness)
        start = self._prober.as_start()
        if not start.finite:
            return False
        step = None if gain.step is None else gain.step * start.c_scale
        if traits.rescales and step is not None:
            # Each side takes half, since the diagonal has most room around 1.
            half = min(max(math.sqrt(gain.factor), 1 / _MOST_RESCALING), _MOST_RESCALING)
            log("iteration %d: the variables that gained get %.3g times the others' scale", point.nit, half * half)
            self._vectors.rescale(half)
            step *= half
        self._accept(start.f, start.grad_norm, (gain.step or 0.0) * gain.factor)
        point.rule = gain.rule
        is_cured = {"probe": traits.rescales and gain.is_neglected, "smooth": traits.learns}.get(gain.rule, True)
        leads_on = self._progress.note_gain(self._precision, gain, point, self.rounding.noise, is_cured)
        self.test.curvature.note_gain(gain.step or math.inf, 0.0 if is_cured else gain.flattest)
        self._start_afresh(start, step)
        for observe in observers:
            observe(point)
        return leads_on and (is_cured or stiffness < HOPELESS)

    def _iterate(self, observers: Observers) -> None:
        point = self.point
        grad_norm = point.grad_norm
        if point.nfev == 1 and self._first_step is None:
            self._check_first_length()
        if not self._is_surveyed:
            self._prober.survey(point.unit, self.budget.spend)
            self.budget.commit()
            self._is_surveyed = True
        self._finite_trials = -1
        t = self._search.find(self._before_trial if self._is_default_test else self.budget.spend, self._tolerance)
        if t is None:
            self.budget.commit()
            return
        direction = self.direction
        trial = self.direction.last
        self._accept(trial.f, trial.grad_norm, direction.step_length())
        point.rule = direction.advance()
        if self._is_default_test:
            self.test.note_step(trial, direction.secant(), grad_norm)
        self._search.advance(t)
        self._progress.note_step(self._precision, point, self.rounding.noise, trial, t < 1)
        for observe in observers:
            observe(point)

    def _before_trial(self) -> None:
        """A search that keeps trying may be looking for nothing, since x is the answer already."""
        if self._finite_trials < 0:
            self._finite_trials = 0
        elif self.direction.last.finite:
            self._finite_trials += 1
            if self._finite_trials == (HOLD if self.point.nit else 1) and self._succeeds(Occasion.LAST_CHANCE):
                raise Stop(Status.CONVERGED)
        self.budget.spend()

    def _accept(self, f: float, grad_norm: float, step: float) -> None:
        point = self.point
        best = self._best
        is_best = not self._vectors.keeps_best or best.is_beaten(f, grad_norm, point.f_min, self.rounding.noise)
        if not is_best and grad_norm <= self._tolerance:
            is_best = not self._is_above_best(f)  # the solve ends here
        if not is_best and self.budget.nfev >= self._limits.maxfun:
            raise Stop(Status.MAXFUN)  # no evaluation would be left to come back with
        self._vectors.accept(not (is_best or best.is_behind), is_best)
        best.is_behind = not is_best
        if is_best:
            best.f = f
            best.grad_norm = grad_norm
        point.f = f
        point.grad_norm = grad_norm
        point.last_step = step
        if f < point.f_min:
            point.f_min = f
        point.nit += 1
        self.budget.commit()

    def _check_for_a_stop(self) -> None:
        precision = self._precision
        point = self.point
        rounding = self.rounding
        progress = self._progress
        if not self._vectors.is_confined and (
            progress.has_run_off or (point.f < 0 and is_bottomless(precision, point, point.f, self._growth_of_x))
        ):
            raise Stop(Status.UNBOUNDED)
        is_idle = self._is_default_test and point.nfev > progress.stride_nfev + WINDOW
        if progress.has_stalled(precision, point, not self._is_default_test) or (is_idle and self._is_creeping()):
            raise Stop(progress.cause())
        if point.nit >= self._limits.maxiter:
            raise Stop(Status.MAXITER)
        if rounding.is_single is None and (progress.null_steps or looks_single(point, rounding.noise)):
            rounding.is_single = self._probes.ignores_last_digits()
            self.budget.commit()
            if rounding.is_single:
                log("iteration %d: the objective rounds x to float32, whose digits now set the test", point.nit)
                precision.narrow()

    def _is_creeping(self) -> bool:
        """It gets a window for each variable, unless a Newton step can take over, or its steps cannot get there."""
        curvature = self.test.curvature
        windows = self._vectors.variables
        if self._confirmation.is_small:
            windows = 0
        elif curvature.flattest:
            windows = 1
        elif not self._vectors.traits.rescales and curvature.longest > HOPELESS * curvature.shortest:
            windows = DOUBT
        return self._progress.is_creeping(self.point, windows)

    def _if_telling(self, noise: float) -> float:
        """Noise explains a stall if it is far above the dtype's rounding, and far below the fall so far."""
        point = self.point
        is_telling = VALLEY * self._precision.eps * abs(point.f) < noise < (point.f_start - point.f) / VALLEY
        return noise if is_telling else 0.0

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
        # The new search has no higher value to go by, so only a wrong gradient can lead it out again.
        self._best.returns = 1 if self._is_above_best(self._best.returned_to) else self._best.returns + 1
        log("iteration %d: x passed above the best point, so the solve goes back to f = %.12g", self.point.nit, start.f)
        self._best.returned_to = start.f
        if self._best.returns > _RETURNS:
            raise Stop(Status.BAD_GRADIENT)
        self._watch_afresh()
        self._start_afresh(start, None)
        return True

    def _watch_afresh(self) -> None:
        self._progress = Progress.starting_at(self.point)
        self._common = self._common._replace(progress=self._progress)

    def _start_afresh(self, start: Start, first_step: float | None, keeps_curvature: bool = False) -> None:
        self.direction, self._search = self._build(self._common, start, first_step)
        self.test.start_afresh(keeps_curvature)

    def _return_to_best(self) -> Start | None:
        """An objective that has broken down since leaves us the last point, and None."""
        point = self.point
        best = self._vectors.try_best()
        self._best.is_behind = False
        self.budget.commit(from_reserve=1)
        if not best.finite:
            return None
        self._vectors.accept(set_aside=False, drop_best=False)
        point.f = best.f
        point.grad_norm = self._best.grad_norm if self._vectors.measures_by_step else best.grad_norm
        return best
