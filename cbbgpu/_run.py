"""One solve from first evaluation to result: the loop, and what watches it."""

from collections.abc import Callable
from typing import Any

from ._checkpoint import Checkpoints
from ._history import Row, history_of
from ._objective import Objective
from ._progress import ProgressBar
from ._result import Iterate, Result, call_back
from ._solver.loop import Loop
from ._solver.methods import Method
from ._solver.precision import PRECISIONS
from ._solver.state import State
from ._solver.steps import clip_step, unit_step
from ._solver.stopping import Limits
from ._status import Status
from ._team import Team
from ._vectors.workspace import Workspace

_RESUMABLE = (Status.MAXITER, Status.MAXFUN, Status.MAX_TIME, Status.CALLBACK)


class Run:
    def __init__(
        self,
        method: Method,
        limits: Limits,
        keep_best: bool,
        team: Team,
        workspace: Workspace,
        objective: Objective,
        checkpoints: Checkpoints | None,
    ) -> None:
        self._method, self._limits, self._keep_best, self._team = method, limits, keep_best, team
        self._workspace, self._objective, self._checkpoints = workspace, objective, checkpoints
        self._precision = PRECISIONS[workspace.layout.real_name]
        self._rows: list[Row] | None = None
        self._time_before = 0.0

    def solve(self, callback: Callable[[Iterate], Any] | None, history: bool, progress: bool) -> Result:
        team, checkpoints = self._team, self._checkpoints
        vectors = team.join(self._workspace)
        saved = checkpoints.load(self._keep_best) if checkpoints else None
        point = vectors.start()
        state, rows = saved or (State.at_start(point.f, point.grad_norm, clip_step(self._method, unit_step(point))), [])
        if checkpoints and saved:
            checkpoints.confirm(state, point, self._precision)
            state.f, state.grad_norm = point.f, point.grad_norm  # success must rest on this objective's own values
        if history:
            self._begin_history(state, rows)
        if not point.finite:
            return self._result(state, Status.NOT_FINITE_AT_START, state.nfev)

        loop = Loop(self._method, self._limits, self._precision, vectors, state, self._keep_best)
        bar = ProgressBar(state, loop.tolerance, self._precision.eps) if progress and team.rank == 0 else None
        observers: list[Callable[[State], None]] = []
        if history:
            observers.append(self._record)
        if bar:
            observers.append(team.deferring(bar))
        if callback is not None:
            observers.append(team.deferring(lambda state: self._call_back(callback, state)))
        if checkpoints:
            observers.append(lambda state: checkpoints.save_if_due(state, self._rows, vectors.elapsed()))
        try:
            status = team.settle(loop.run(observers))
            if checkpoints and status in _RESUMABLE:
                checkpoints.save(state, self._rows)
            status = loop.finish(status)
        finally:
            if bar:
                bar.close()
        return self._result(state, status, loop.nfev)

    def _begin_history(self, state: State, earlier: list[Row]) -> None:
        self._rows = earlier
        if earlier:
            self._time_before = earlier[-1][4]
        else:
            self._record(state)

    def _record(self, state: State) -> None:
        assert self._rows is not None
        seconds = self._time_before + self._workspace.elapsed()
        self._rows.append((state.f, state.grad_norm, state.last_step, state.nfev, seconds, state.rule))

    def _call_back(self, callback: Callable[[Iterate], Any], state: State) -> None:
        scalars = state.nit, state.nfev, state.f, state.grad_norm, state.last_step
        call_back(callback, self._workspace.layout, self._workspace.x, *scalars)

    def _result(self, state: State, status: Status, nfev: int) -> Result:
        workspace, layout = self._workspace, self._workspace.layout
        return Result(
            x=layout.shaped(workspace.x),
            fun=state.f,
            jac=layout.shaped(workspace.g),
            grad_norm=state.grad_norm,
            status=status,
            nit=state.nit,
            nfev=nfev,
            njev=nfev - self._objective.skipped_gradients,
            backend=layout.backend.name,
            kernels=workspace.kernels.name,
            history=None if self._rows is None else history_of(self._rows),
        )
