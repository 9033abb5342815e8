"""The outer iteration, whose steps are numbered as in the source. One *round* is:

1. Minimise the augmented Lagrangian within the bounds, roughly (`subproblem.py`).
2. Take the pull at that point as the next multipliers.
3. If the gap has not fallen enough since the round before, raise the penalties.
4. Keep the multipliers within a wide range.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._solver.loop import Observers
from .._solver.parts import Record
from .._solver.stopping.limits import Limits
from .._status import Status, Stop
from .._types import Array
from .._workspaces.workspace import Saved
from .balance import Balance, Tolerated
from .lagrangian import Lagrangian
from .nearby import Nearby
from .scaling import Scaling, f_size
from .subproblem import Standing, Subproblem
from .tolerances import Tolerances
from .trouble import Trouble

ENOUGH = 0.5  # their tau: the share of its gap that a round may leave, with no rise in the penalties
GROWTH = 4.0  # their gamma
STUCK = 0.9  # the tau of a round that was cut short
NOISE = 10.0  # its gap may be noise if the force of it is under this many times the gradient
_FINAL = (Status.MAXITER, Status.MAXFUN, Status.MAX_TIME, Status.CALLBACK, Status.NOT_POSITIVE_DEFINITE)


class _Trust(NamedTuple):
    """What a point that passes the loop's test must also show."""

    balance: float  # L's gradient is at most this share of f's own
    level: float  # the penalty is at most this much stiffer than f
    repeat: float  # or f is within this share of its value at the last such point


_TRUST = {"float64": _Trust(1e-4, 1e3, 1e-6), "float32": _Trust(1e-2, 1e2, 1e-3)}


class Outer:
    def __init__(
        self, nearby: Nearby, lagrangian: Lagrangian, limits: Limits, ctol: float | None, x0: Callable[[], Array]
    ) -> None:
        self._nearby = nearby
        self._lagrangian = lagrangian
        self._has_gtol = limits.has_tolerance
        self.scaling = Scaling(nearby, lagrangian, Tolerances(nearby, ctol))
        self.subproblem = Subproblem(nearby, lagrangian, self.scaling, limits)
        self.trouble = Trouble(nearby, lagrangian, self.scaling, self.subproblem, x0)

    @np.errstate(all="ignore")
    def run(self, observers: Observers) -> Status:
        try:
            if self.subproblem.loop.point.nit == 0:
                self.trouble.require_right_derivatives()
            while True:
                self._take_a_round(observers)
        except Stop as stop:
            return stop.status

    @np.errstate(all="ignore")
    def finish(self, status: Status) -> Status:
        """Moves to the point that the caller gets, as `Loop.finish` does."""
        if self.trouble.cause:
            return status
        if status != Status.CONVERGED:
            self.subproblem.loop.finish(status)
            status = Status.CONVERGED if self.subproblem.is_within_gtol() and self._is_met_here() else status
        try:
            if status not in _FINAL:  # at x0 an error may not have shown
                self.trouble.require_right_derivatives()
        except Stop as stop:
            return stop.status
        return status

    def _take_a_round(self, observers: Observers) -> None:
        subproblem = self.subproblem
        ending, standing = subproblem.minimise(observers)
        if ending in _FINAL:
            raise Stop(ending)
        self._nearby.begin(subproblem.round.number)
        standing = standing or subproblem.standing()
        if ending == Status.UNBOUNDED or self.trouble.has_strayed(standing):
            self.trouble.retreat(ending, standing)
        elif (ending == Status.CONVERGED or subproblem.is_within_gtol()) and standing.is_met and self._is_met_here():
            self._succeed_or_relax(standing)
        else:
            was_cut_short = ending is None and subproblem.loop.point.grad_norm > subproblem.round.target
            if (was_cut_short or ending not in (None, Status.CONVERGED)) and self._softens(1.0):
                return
            self.trouble.note_ending(ending, standing)
            self._update(standing, was_cut_short)

    def _update(self, standing: Standing, was_cut_short: bool) -> None:
        subproblem = self.subproblem
        scaling = self.scaling
        subproblem.evaluate_objective()
        c = self._nearby.values()
        left = 0.0 if standing.is_met or not subproblem.round.last_gap else standing.gap / subproblem.round.last_gap
        looks_infeasible = (left > ENOUGH or subproblem.is_thorough) and self.trouble.is_out_of_reach(c)
        if looks_infeasible and self.trouble.escapes(c):
            return
        if looks_infeasible and subproblem.is_thorough:
            self.trouble.give_up(c)

        self._lagrangian.multipliers = scaling.safeguarded(self._lagrangian.pull(self._lagrangian.gap(c)))  # 2 and 4
        factor = self._after_a_cut(standing, left) if was_cut_short else GROWTH if left > ENOUGH else 1.0  # step 3
        scaling.strengthen(factor)

        has_changed = scaling.review(c, standing.violation, subproblem.round.number, subproblem.loop)
        del c
        gap = standing.gap
        if has_changed:  # distances are no longer in the same terms
            standing = subproblem.standing()
        # The lesser, or rows whose lengths swing to and fro would pass for progress, and the penalties never rise.
        subproblem.round.last_gap = min(gap, standing.gap)
        subproblem.begin_next(standing, is_alike=factor == 1 and not has_changed)
        if looks_infeasible:  # a rough round may not have moved the variables that are in large units at all
            subproblem.be_thorough()

    def _after_a_cut(self, standing: Standing, left: float) -> float:
        """The factor for the penalties. A round that could not be finished may owe that to their being too stiff."""
        is_noise = self.scaling.curvature() * standing.gap <= NOISE * self._nearby.stationarity()
        if left > STUCK and not is_noise:
            return GROWTH
        self.subproblem.round.patience *= 2
        return 1 / GROWTH if is_noise and self.scaling.state.level > 1 else 1.0

    def _is_met_here(self) -> bool:
        """With tolerances that are measured at this very point."""
        self.scaling.measure_tolerances(self.subproblem.loop.point)
        return self.subproblem.standing().is_met

    def _succeed_or_relax(self, standing: Standing) -> None:
        """x is feasible and complementary, and has passed the loop's test.

        A far stiffer penalty than f would let any point pass that. Then x must be found again from a weak one.
        """
        if self._has_gtol:
            raise Stop(Status.CONVERGED)
        nearby = self._nearby
        units = self.scaling.state
        loop = self.subproblem.loop
        trust = _TRUST[nearby.workspace.layout.real_name]
        self.subproblem.evaluate_objective()
        imbalance = nearby.stationarity() / trust.balance
        stiffness = units.stiffness
        is_balanced = imbalance <= nearby.rms(self._lagrangian.g, 0.5)
        if not is_balanced:  # f's own gradient may be 0 at the answer
            stiffness = self.scaling.stiffness_here(loop.budget)
            is_balanced = not 0 < stiffness * units.size < imbalance
        is_repeated = abs(loop.point.f - self.trouble.state.doubted_f) <= trust.repeat * f_size(loop.point)
        if is_balanced and (units.level <= trust.level or is_repeated):
            if self._softens(units.level):
                return
            raise Stop(Status.CONVERGED)
        self.trouble.count_a_setback(Status.PRECISION)
        self.trouble.state.doubted_f = loop.point.f
        self._lagrangian.multipliers = self._lagrangian.pull(self._lagrangian.gap(nearby.values()))
        # If only the level is in doubt, some of it stays: where f is not convex, it may be what holds x here.
        self.scaling.relax(trust.level / GROWTH**2 if is_balanced else 1.0, stiffness or units.stiffness)
        self.subproblem.begin_next(standing, is_alike=False)

    def _softens(self, level: float) -> bool:
        """Weakens any penalties that are walls at this level, and then begins the next round."""
        subproblem = self.subproblem
        loop = subproblem.loop
        trust = _TRUST[self._nearby.workspace.layout.real_name]
        size = abs(loop.point.f) or f_size(loop.point)  # L's fall so far can be vast under such a penalty
        subproblem.evaluate_objective()
        balance = Balance(self._nearby, self._lagrangian, self.scaling, loop.budget)
        walls = balance.walls(Tolerated(trust.balance, trust.repeat * size, trust.level / level), size)
        if walls is None:
            return False
        self.trouble.count_a_setback(Status.BADLY_SCALED)
        self.scaling.soften(walls)
        loop.point.f_start = loop.point.f  # the fall down a wall is no measure of what is negligible below it
        subproblem.begin_next(subproblem.standing(), is_alike=False)
        return True

    # For checkpoints.

    @property
    def records(self) -> list[Record]:
        return [self.subproblem.round, self.trouble.state, self.scaling.state, self.scaling.tolerances.state]

    def stored(self) -> dict[str, Array]:
        lagrangian = self._lagrangian
        arrays = {
            "multipliers": lagrangian.multipliers,
            "penalties": lagrangian.penalties,
            "tolerances": self.scaling.tolerances.values,
            "coupling": lagrangian.coupling,
            "own_stiffnesses": self.scaling.own_stiffnesses,
        }
        return {name: array for name, array in arrays.items() if array is not None}

    def load(self, saved: Saved) -> None:
        lagrangian = self._lagrangian
        tolerances = self.scaling.tolerances
        lagrangian.multipliers = saved.fill("multipliers", lagrangian.multipliers)
        lagrangian.penalties = saved.fill("penalties", lagrangian.penalties)
        if lagrangian.coupling is not None:
            lagrangian.coupling = saved.fill("coupling", lagrangian.coupling)
        if "own_stiffnesses" in saved.names:
            self.scaling.own_stiffnesses = saved.fill("own_stiffnesses", lagrangian.penalties)
        if tolerances.are_relative:
            tolerances.values = saved.fill("tolerances", tolerances.values)
