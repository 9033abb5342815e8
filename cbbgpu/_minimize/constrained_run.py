"""A solve with constraints. The loop sees the augmented Lagrangian, and the caller sees f."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._checkpoint import Checkpoints
from .._constraints.lagrangian import Lagrangian
from .._constraints.nearby import Nearby
from .._constraints.outer import Outer
from .._constraints.system import System
from .._kernels import Box
from .._objective import Objective
from .._result import Result
from .._solver.loop import Loop, Observers
from .._solver.methods import AnyMethod
from .._solver.point import Point, Start
from .._solver.stopping.limits import Limits
from .._status import CONSTRAINTS_NOT_FINITE, Status
from .._types import Array
from .._watch.history import Recorder
from .._workspaces.workspace import Workspace
from .run import Run


class IdleConstraintsRun(Run):
    """For constraints that have no values, as a matrix of no rows has."""

    def __init__(self, *parts: Any, system: System) -> None:
        super().__init__(*parts)
        self.system = system

    def _result(self, loop: Loop, status: Status, recorder: Recorder | None) -> Result:
        nothing = self.system.split(self.system.full(0.0))
        return replace(super()._result(loop, status, recorder), violation=nothing, multipliers=list(nothing))


class ConstrainedRun(Run):
    def __init__(
        self,
        method: AnyMethod,
        first_step: float | None,
        limits: Limits,
        workspace: Workspace,
        objective: Objective,
        checkpoints: Checkpoints | None,
        *,
        system: System,
        box: Box,
        ctol: float | None,
        first_point: Callable[[], Array],
    ) -> None:
        super().__init__(method, first_step, limits, workspace, objective, checkpoints)
        self.system = system
        self._lagrangian = Lagrangian(objective, system, workspace.layout, workspace.ranks.rank)
        workspace.objective = self._lagrangian
        self._nearby = Nearby(workspace, system, box._replace(weights=workspace.metric.units(box.weights)))
        self._outer = Outer(self._nearby, self._lagrangian, limits, ctol, first_point)
        if checkpoints:
            checkpoints.include(self._outer)

    def _begin(self, is_resumed: bool) -> tuple[Loop, Start]:
        space = self.workspace
        limits = self._limits
        # The last evaluation gets f's own gradient at the answer.
        inner = replace(limits, maxfun=limits.maxfun - 1, gtol=0.0 if limits.has_tolerance else None, rtol=None)
        probes = 0 if is_resumed else self._survey_x0(may_evaluate=inner.maxfun > 1)
        start = space.start()
        loop = self._new_loop(start, self._first_step or self._outer.scaling.first_step(), inner)
        loop.budget.commit(from_reserve=probes)
        self._outer.subproblem.begin(loop)
        return loop, start

    def _survey_x0(self, may_evaluate: bool) -> int:
        """Returns the evaluations that it took, beyond that of x0 itself."""
        lagrangian = self._lagrangian
        self._nearby.evaluate_objective(lagrangian)
        lagrangian.reuses = True
        c = self._nearby.values()
        norm = self._outer.subproblem.round.first_norm = self._nearby.products(lagrangian.g, lagrangian.g).u_norm
        if not (math.isfinite(norm) and self._nearby.backend.xp.all(abs(c) < math.inf)):
            return 0
        self._outer.scaling.begin(c, may_evaluate)
        return int(may_evaluate)

    def _descend(self, loop: Loop, observers: Observers) -> Status:
        return self._outer.run(observers)

    def _finish(self, loop: Loop, status: Status) -> Status:
        return self._outer.finish(status)

    def _as_reported(self, point: Point) -> Point:
        """With the caller's f in the place of L."""
        at = self.workspace.aux
        f = float(at.f)
        return replace(point, f=f if self.workspace.kernels.box.l1 is None else f + (point.f - float(at.augmented)))

    def _as_observers(self, watchers: list[Callable[[Point], None]]) -> list[Callable[[Point], None]]:
        def report(point: Point) -> None:
            reported = self._as_reported(point)
            for watch in watchers:
                watch(reported)

        self._lagrangian.is_watched = bool(watchers)
        return [report] if watchers else []

    def _gradient_and_aux(self) -> tuple[Array, Any]:
        return self._lagrangian.g, self._objective.aux

    def _result(self, loop: Loop, status: Status, recorder: Recorder | None) -> Result:
        space = self.workspace
        system = self.system
        if space.aux is not self._lagrangian.aux:
            self._nearby.evaluate_objective(self._lagrangian)
            loop.budget.commit(from_reserve=1)
        c = system.values(space.x)
        with np.errstate(all="ignore"):
            multipliers = system.split(self._lagrangian.estimate(self._lagrangian.gap(c)))
            violation = system.split(abs(system.excess(c)))
        result = super()._result(loop, status, recorder)
        cause = self._outer.safeguards.cause or result._cause
        if status == Status.NOT_FINITE_AT_START and math.isfinite(result.fun) and not space.metric.fault:
            cause = CONSTRAINTS_NOT_FINITE
        return replace(result, violation=violation, multipliers=multipliers, _cause=cause)
