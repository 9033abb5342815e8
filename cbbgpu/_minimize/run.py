"""One solve from first evaluation to result: the loop, and what watches it."""

from collections.abc import Callable
from typing import Any

from .._checkpoint import Checkpoints
from .._metric.grid import long_axes
from .._objective import Objective
from .._result import Iterate, Result, call_back
from .._solver.loop import Loop, Observers
from .._solver.methods import AnyMethod
from .._solver.methods.cg import ConjugateMethod
from .._solver.point import Point, Start
from .._solver.precision import precision_of
from .._solver.stopping.limits import Limits
from .._status import (
    LEARN_THE_UNITS,
    NAME_THE_UNITS,
    RANDOM_OBJECTIVE,
    SMOOTH_VALLEY,
    TRY_A_GRID,
    Status,
    advice_on_precision,
    failed_prox,
    noisy,
)
from .._types import Array
from .._watch.history import Recorder
from .._watch.progress import ProgressBar
from .._workspaces.probing import prober_for
from .._workspaces.workspace import Workspace

_BUDGETS = (Status.MAXITER, Status.MAXFUN, Status.MAX_TIME)
_GAVE_UP = (Status.PRECISION, Status.BAD_GRADIENT, Status.BADLY_SCALED)
_RESUMABLE = (*_BUDGETS, Status.CALLBACK)


class Run:
    def __init__(
        self,
        method: AnyMethod,
        first_step: float | None,
        limits: Limits,
        workspace: Workspace,
        objective: Objective,
        checkpoints: Checkpoints | None,
    ) -> None:
        self._method = method
        self._first_step = first_step
        self._limits = limits
        self.workspace = workspace
        self._objective = objective
        self._checkpoints = checkpoints
        self.stopping_tests: list[Callable[[Point], None]] = []  # an adapter's own, which raise `Stop`
        self._precision = precision_of(workspace.layout.real_name, limits.ftol)

    def solve(self, callback: Callable[[Iterate], Any] | None, history: bool, progress: bool) -> Result:
        ranks = self.workspace.ranks
        checkpoints = self._checkpoints
        earlier = checkpoints.load_vectors() if checkpoints else None
        loop, start = self._begin(is_resumed=earlier is not None)
        self.loop = loop
        if checkpoints and earlier is not None:
            checkpoints.restore(loop, self._precision)
        recorder = Recorder(self._as_reported(loop.point), earlier or [], ranks.own_elapsed) if history else None
        if not start.finite:
            return self._result(loop, Status.NOT_FINITE_AT_START, recorder)

        rows = recorder.rows if recorder else None
        shows_bar = progress and ranks.rank == 0
        bar = ProgressBar(self._as_reported(loop.point), loop.likely_tolerance) if shows_bar else None
        watchers: list[Callable[[Point], None]] = [recorder] if recorder else []
        if bar:
            watchers.append(ranks.deferring(bar))
        if callback is not None:
            watchers.append(ranks.deferring(lambda point: self._call_back(callback, point)))
        observers = self._as_observers(watchers)
        observers += self.stopping_tests
        if checkpoints:
            observers.append(lambda _: checkpoints.save_if_due(loop, rows))
        status = None
        try:
            status = ranks.settle(self._descend(loop, observers))
            if checkpoints and status in _RESUMABLE:
                checkpoints.save(loop, rows)
            status = self._finish(loop, status)
        finally:
            if bar:
                bar.close(status == Status.CONVERGED)
        return self._result(loop, status, recorder)

    # A solve with constraints does these in its own way.

    def _begin(self, is_resumed: bool) -> tuple[Loop, Start]:
        start = self.workspace.start()
        return self._new_loop(start, self._first_step, self._limits), start

    def _descend(self, loop: Loop, observers: Observers) -> Status:
        return loop.run(observers)

    def _finish(self, loop: Loop, status: Status) -> Status:
        return loop.finish(status)

    def _as_reported(self, point: Point) -> Point:
        return point

    def _as_observers(self, watchers: list[Callable[[Point], None]]) -> list[Callable[[Point], None]]:
        return watchers

    def _gradient_and_aux(self) -> tuple[Array, Any]:
        return self.workspace.g, self.workspace.aux

    def _new_loop(self, start: Start, first_step: float | None, limits: Limits) -> Loop:
        workspace = self.workspace
        return Loop(workspace.builder(), first_step, limits, self._precision, workspace, prober_for(workspace), start)

    def _call_back(self, callback: Callable[[Iterate], Any], point: Point) -> None:
        scalars = point.nit, point.nfev, point.f, point.grad_norm, point.last_step
        workspace = self.workspace
        call_back(callback, workspace.layout, workspace.x, *self._gradient_and_aux(), *scalars)

    def _result(self, loop: Loop, status: Status, recorder: Recorder | None) -> Result:
        workspace = self.workspace
        layout = self.workspace.layout
        point = self._as_reported(loop.point)
        g, aux = self._gradient_and_aux()
        return Result(
            x=layout.shaped(workspace.x),
            fun=point.f,
            jac=layout.shaped(g),
            grad_norm=point.grad_norm,
            status=status,
            nit=point.nit,
            nfev=loop.budget.nfev,
            njev=loop.budget.nfev - self._objective.skipped_gradients,
            backend=layout.backend.name,
            kernels=workspace.kernels.name,
            history=recorder.history() if recorder else None,
            aux=aux,
            _advice=self._advice(loop, status),
            _cause=self._cause(loop, status),
        )

    def _cause(self, loop: Loop, status: Status) -> str:
        prox = self.workspace.prox
        if status in (Status.NOT_FINITE, Status.NOT_FINITE_AT_START) and prox is not None and prox.has_failed:
            return failed_prox(prox.name)
        if status in (Status.NOT_FINITE_AT_START, Status.NOT_POSITIVE_DEFINITE) and self.workspace.metric.fault:
            return self.workspace.metric.fault
        if status in _GAVE_UP and loop.test.curvature.flattest:
            return SMOOTH_VALLEY + TRY_A_GRID * self._could_use_a_grid()
        return RANDOM_OBJECTIVE if loop.is_random else ""

    def _advice(self, loop: Loop, status: Status) -> str:
        advice = self._method._on_a_budget + TRY_A_GRID * self._could_use_a_grid() if status in _BUDGETS else ""
        if status == Status.BADLY_SCALED:
            advice = NAME_THE_UNITS if self.workspace.traits.rescales else LEARN_THE_UNITS
        if loop.noise:
            advice += noisy(loop.noise, loop.point.f)
        if loop.rounding.is_single:
            return advice + " x is float64, but the objective computes in float32, which sets the accuracy."
        return advice + (advice_on_precision(self.workspace.layout.real_name) if status == Status.PRECISION else "")

    def _could_use_a_grid(self) -> bool:
        workspace = self.workspace
        layout = workspace.layout
        is_smooth = workspace.prox is None and workspace.kernels.box.l1 is None
        shapes = [layout.shape] if layout.nest is None else [shape for _, shape in layout.nest]
        is_free = workspace.traits.is_diagonal and not layout.backend.shardings
        is_free = is_free and not isinstance(self._method, ConjugateMethod)
        return is_smooth and is_free and any(map(long_axes, shapes))
