"""Step 1 of a round: the loop minimises the augmented Lagrangian, until its gradient has fallen to a target.

One `Loop` serves all rounds, and is given a new objective for each. Its own test says when x is stationary.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._solver.loop import Kept, Loop, Observers
from .._solver.point import Point
from .._solver.stopping.limits import Limits
from .._solver.stopping.progress import WINDOW
from .._status import Status, Stop
from .lagrangian import Lagrangian
from .nearby import Nearby
from .scaling import Scaling

SHARE = 0.1  # of its first gradient norm, at which a round ends
DECAY = 0.5  # and at most this share of the last round's, or a growing penalty would loosen it without end


@dataclass(slots=True, kw_only=True)
class Round:
    number: int = 1
    began_at: int = 0  # the iteration
    patience: int = WINDOW  # iterations after which it is cut short
    target: float = math.inf  # the gradient norm at which it ends
    ceiling: float = math.inf  # of the next target
    first_violation: float = 0.0  # at its start, as a distance in x
    first_residual: float = math.inf  # the larger of that and the step that its first gradient asks for
    last_gap: float = math.inf  # at the end of the round before, likewise
    first_f: float = math.inf  # the caller's f at x0
    first_norm: float = 0.0  # of f's own gradient at x0, which `rtol` multiplies


class Residual(NamedTuple):
    """The constraints' part of the KKT residual at x, as distances in x. The loop's gradient is the other part."""

    gap: float
    violation: float
    is_met: bool  # they are feasible and complementary


class _Over(Exception):
    """Leaves the loop."""

    def __init__(self, residual: Residual) -> None:
        self.residual = residual


class Subproblem:
    loop: Loop

    def __init__(self, nearby: Nearby, lagrangian: Lagrangian, scaling: Scaling, limits: Limits) -> None:
        self._nearby = nearby
        self._space = nearby.workspace
        self._lagrangian = lagrangian
        self._scaling = scaling
        self._limits = limits
        self._callers_warnings: Any = np.geterr()  # outside the loop, our own arithmetic turns them off
        self.round = Round()

    def begin(self, loop: Loop) -> None:
        self.loop = loop
        self.round.first_f = float(self._space.aux.f)
        self._aim(self.residual())

    def minimise(self, observers: Observers) -> tuple[Status | None, Residual | None]:
        """The loop's own status, or else None and how x stands where the round has ended."""
        try:
            self._watch(self.loop.point)  # a checkpoint may have been written just before this
            with np.errstate(**self._callers_warnings):
                return self.loop.run([*observers, self._watch], self._may_be_the_last), None
        except _Over as over:
            return None, over.residual

    def begin_next(self, residual: Residual, kept: Kept) -> None:
        loop = self.loop
        self.evaluate_objective()
        self._lagrangian.reuses = True
        start = self._space.restart()
        first_step = loop.point.last_step if kept.curvature else None
        loop.restart(start, first_step or self._scaling.first_step(), kept, self._scaling.least_fall())
        if not start.finite:
            raise Stop(Status.NOT_FINITE)
        self.round.number += 1
        self._aim(residual)

    def evaluate_objective(self) -> None:
        """At x, unless that was the last point evaluated."""
        if self._space.aux is not self._lagrangian.aux:
            self.loop.budget.spend()
            self._nearby.evaluate_objective(self._lagrangian)
            self.loop.budget.commit()

    @np.errstate(all="ignore")
    def residual(self) -> Residual:
        """Measures the gaps and the violation at x, and waits for the device to bring them home."""
        backend = self._nearby.backend
        scaling = self._scaling
        c = self._nearby.values()
        violation = scaling.squared_distance(self._nearby.system.excess(c))
        gap = self._lagrangian.gap(c)
        del c
        shortfall = backend.xp.max(backend.xp.abs(gap) - scaling.tolerances.values)
        gap, violation, shortfall = backend.fetch([scaling.squared_distance(gap), violation, shortfall])
        return Residual(math.sqrt(gap), math.sqrt(violation), shortfall <= 0)

    def is_within_gtol(self) -> bool:
        return self._limits.has_tolerance and self.loop.point.grad_norm <= self._gtol()

    def _may_be_the_last(self) -> bool:
        return self._lagrangian.ignores_f or self.residual().is_met

    def _gtol(self) -> float:
        return self._limits.tolerance(self.round.first_norm or self.loop.point.grad_norm_start)

    def _aim(self, residual: Residual) -> None:
        current = self.round
        point = self.loop.point
        current.began_at = point.nit
        current.first_violation = residual.violation
        current.first_residual = max(residual.violation, point.grad_norm / self._scaling.state.stiffness)
        current.target = min(current.ceiling, SHARE * point.grad_norm)
        current.ceiling = DECAY * current.target or math.inf
        if not self.is_within_gtol():
            current.target = max(current.target, self._gtol())

    def _watch(self, point: Point) -> None:
        current = self.round
        steps = point.nit - current.began_at
        is_overdue = steps >= current.patience and point.f <= point.f_min  # and not on a BB step's spike
        if self._lagrangian.ignores_f:  # so no gradient is small enough
            if is_overdue:
                raise _Over(self.residual())
            return
        if not (point.grad_norm <= current.target or is_overdue if steps else self.is_within_gtol()):
            return
        residual = self.residual()
        if residual.is_met and not self.is_within_gtol():  # only the gradient is left to do
            current.target = max(min(SHARE * point.grad_norm, current.target), self._gtol())
            current.began_at = point.nit
        elif steps or residual.is_met:
            raise _Over(residual)
