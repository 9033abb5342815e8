"""The outer iteration, whose steps are numbered as in the source. One *round* is:

1. Minimise the augmented Lagrangian within the bounds, roughly (`subproblem.py`).
2. Take the first-order estimate at that point as the next multipliers.
3. If the gap has not fallen enough since the round before, raise the penalties.
4. Keep the multipliers within a wide range.
"""

from collections.abc import Callable

import numpy as np

from .._log import log
from .._solver.loop import Kept, Observers
from .._solver.parts import Record
from .._solver.stopping.limits import Limits
from .._status import Status, Stop
from .._types import Array
from .._workspaces.workspace import Saved
from .lagrangian import Lagrangian
from .nearby import Nearby
from .safeguards import Safeguards
from .scaling import Scaling
from .stiffness import Stiffness
from .subproblem import Residual, Subproblem
from .tolerances import Tolerances

ENOUGH = 0.5  # their tau: the share of its gap that a round may leave, with no rise in the penalties
GROWTH = 4.0  # their gamma
STUCK = 0.9  # the tau of a round that was cut short
NOISE = 10.0  # its gap may be noise if the force of it is under this many times the gradient
_FINAL = (Status.MAXITER, Status.MAXFUN, Status.MAX_TIME, Status.CALLBACK, Status.NOT_POSITIVE_DEFINITE)


class Outer:
    def __init__(
        self, nearby: Nearby, lagrangian: Lagrangian, limits: Limits, ctol: float | None, x0: Callable[[], Array]
    ) -> None:
        self._nearby = nearby
        self._lagrangian = lagrangian
        self._has_gtol = limits.has_tolerance
        self.scaling = Scaling(nearby, lagrangian, Tolerances(nearby, ctol))
        self.subproblem = Subproblem(nearby, lagrangian, self.scaling, limits)
        self.safeguards = Safeguards(nearby, lagrangian, self.scaling, self.subproblem, x0)
        self._stiffness = Stiffness(nearby, lagrangian, self.scaling, self.subproblem, self.safeguards)

    @np.errstate(all="ignore")
    def run(self, observers: Observers) -> Status:
        try:
            if self.subproblem.loop.point.nit == 0:
                self.safeguards.require_right_derivatives()
            while True:
                self._take_a_round(observers)
        except Stop as stop:
            return stop.status

    @np.errstate(all="ignore")
    def finish(self, status: Status) -> Status:
        """Moves to the point that the caller gets, as `Loop.finish` does."""
        if self.safeguards.cause:
            return status
        if status != Status.CONVERGED:
            self.subproblem.loop.finish(status)
            status = Status.CONVERGED if self._has_passed_at_last() else status
        try:
            if status not in _FINAL:  # at x0 an error may not have shown
                self.safeguards.require_right_derivatives()
        except Stop as stop:
            return stop.status
        return status

    def _take_a_round(self, observers: Observers) -> None:
        subproblem = self.subproblem
        ending, residual = subproblem.minimise(observers)
        if ending in _FINAL:
            raise Stop(ending)
        self._nearby.begin(subproblem.round.number)
        residual = residual or subproblem.residual()
        log(
            "round %d ends as %s: %s, at the level %.3g",
            subproblem.round.number,
            ending,
            residual,
            self.scaling.state.level,
        )
        if self._lagrangian.ignores_f:
            self.safeguards.end_restoration(ending, residual)
        elif not self.safeguards.rejects(ending, residual):
            self._accept(ending, residual)

    def _accept(self, ending: Status | None, residual: Residual) -> None:
        subproblem = self.subproblem
        has_passed = ending == Status.CONVERGED or subproblem.is_within_gtol()
        if has_passed and residual.is_met and self._is_met_here():
            if self._has_gtol or not self._stiffness.casts_doubt(residual):
                raise Stop(Status.CONVERGED)
            return
        last_gap = subproblem.round.last_gap
        left = 0.0 if residual.is_met or not last_gap else residual.gap / last_gap
        if left > ENOUGH and self.safeguards.is_out_of_reach() and self.safeguards.restores():
            return
        was_cut_short = ending is None and subproblem.loop.point.grad_norm > subproblem.round.target
        is_unfinished = was_cut_short or ending not in (None, Status.CONVERGED)
        if is_unfinished and self._stiffness.softens(1.0):
            return
        is_on_a_kink = self.safeguards.note_ending(ending, residual, is_unfinished)
        self._update(residual, left, was_cut_short and not is_on_a_kink)  # where more patience would not help

    def _update(self, residual: Residual, left: float, was_cut_short: bool) -> None:
        """`left` is the share of the last round's gap that is left."""
        subproblem = self.subproblem
        scaling = self.scaling
        loop = subproblem.loop
        subproblem.evaluate_objective()
        c = self._nearby.values()
        estimate = self._lagrangian.estimate(self._lagrangian.gap(c))
        self._lagrangian.multipliers = scaling.safeguarded(estimate)  # steps 2 and 4
        del estimate
        factor = self._after_a_cut(residual, left) if was_cut_short else GROWTH if left > ENOUGH else 1.0  # step 3
        scaling.strengthen(factor)

        has_changed = scaling.review(c, residual.violation, subproblem.round.number, loop)
        del c
        gap = residual.gap
        if has_changed:  # distances are no longer in the same terms
            residual = subproblem.residual()
        # The lesser, or rows whose lengths swing to and fro would pass for progress, and the penalties never rise.
        subproblem.round.last_gap = min(gap, residual.gap)
        subproblem.begin_next(residual, Kept(loop.learnt, curvature=factor == 1 and not has_changed, fall=True))

    def _after_a_cut(self, residual: Residual, left: float) -> float:
        """The factor for the penalties. A round that could not be finished may owe that to their being too stiff."""
        is_noise = self.scaling.curvature() * residual.gap <= NOISE * self._nearby.stationarity()
        if left > STUCK and not is_noise:
            return GROWTH
        self.subproblem.round.patience *= 2
        return 1 / GROWTH if is_noise and self.scaling.state.level > 1 else 1.0

    def _has_passed_at_last(self) -> bool:
        return not self._lagrangian.ignores_f and self.subproblem.is_within_gtol() and self._is_met_here()

    def _is_met_here(self) -> bool:
        """With tolerances that are measured at this very point."""
        self.scaling.measure_tolerances(self.subproblem.loop.point)
        return self.subproblem.residual().is_met

    # For checkpoints.

    @property
    def records(self) -> list[Record]:
        return [self.subproblem.round, self.safeguards.state, self.scaling.state, self.scaling.tolerances.state]

    def stored(self) -> dict[str, Array]:
        lagrangian = self._lagrangian
        arrays = {
            "multipliers": lagrangian.multipliers,
            "penalties": lagrangian.penalties,
            "tolerances": self.scaling.tolerances.values,
            "coupling": lagrangian.coupling,
            "ignores_f": self._nearby.system.from_host([1.0]) if lagrangian.ignores_f else None,
            "own_stiffnesses": self.scaling.own_stiffnesses,
        }
        return {name: array for name, array in arrays.items() if array is not None}

    def load(self, saved: Saved) -> None:
        lagrangian = self._lagrangian
        tolerances = self.scaling.tolerances
        lagrangian.multipliers = saved.fill("multipliers", lagrangian.multipliers)
        lagrangian.penalties = saved.fill("penalties", lagrangian.penalties)
        lagrangian.ignores_f = "ignores_f" in saved.names
        if lagrangian.coupling is not None:
            lagrangian.coupling = saved.fill("coupling", lagrangian.coupling)
        if "own_stiffnesses" in saved.names:
            self.scaling.own_stiffnesses = saved.fill("own_stiffnesses", lagrangian.penalties)
        if tolerances.are_relative:
            tolerances.values = saved.fill("tolerances", tolerances.values)
