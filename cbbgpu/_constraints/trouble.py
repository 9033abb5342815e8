"""What the source leaves open: a round that stalls, an x that strays, and constraints that cannot be met."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from .._status import Status, Stop, infeasible, wrong_derivative
from .._types import Array
from . import diagnosis
from .lagrangian import Lagrangian
from .nearby import Nearby
from .scaling import Scaling
from .subproblem import Standing, Subproblem

STRAY = 0.5  # of its size: x is far from feasible
STRONGER = 10.0  # the rise in the penalties when x is moved
FAR_STRONGER = 1e3  # and if it has sunk: they were set for a far steeper constraint than it is
_MOST_SETBACKS = 8
_MOST_STALLS = 4
_MOST_LEVEL = 1e14
_CLEARLY = 10.0  # tolerances


@dataclass(slots=True, kw_only=True)
class Setbacks:
    count: int = 0  # the times that x has been moved, or a success doubted
    stalls: int = 0  # rounds in a row that ended with no way down
    doubted_f: float = math.inf  # at the last point that passed the loop's test under too stiff a penalty


class Trouble:
    def __init__(
        self, nearby: Nearby, lagrangian: Lagrangian, scaling: Scaling, subproblem: Subproblem, x0: Callable[[], Array]
    ) -> None:
        self._nearby = nearby
        self._space = nearby.workspace
        self._lagrangian = lagrangian
        self._scaling = scaling
        self._subproblem = subproblem
        self._x0 = x0
        self.state = Setbacks()
        self.cause = ""  # of the status, where more is known

    def note_ending(self, ending: Status | None, standing: Standing) -> None:
        """New multipliers may well end a stall, so the solve stops only after several."""
        state = self.state
        if self._scaling.state.level > _MOST_LEVEL:
            raise Stop(Status.PRECISION)
        if ending is None or ending == Status.CONVERGED:
            state.stalls = 0
            return
        state.stalls += 1
        if state.stalls > (1 if standing.is_met else _MOST_STALLS):
            raise Stop(ending)

    def count_a_setback(self, if_too_many: Status) -> None:
        if self.state.count >= _MOST_SETBACKS:
            raise Stop(if_too_many)
        self.state.count += 1
        self._subproblem.round.last_gap = self._subproblem.round.ceiling = math.inf

    def has_strayed(self, standing: Standing) -> bool:
        """Whether the round has doubled the violation, and x has run off or sunk to where the constraints are flat."""
        if self.state.count >= _MOST_SETBACKS or standing.violation <= 2 * self._subproblem.round.first_violation:
            return False
        return self._is_far(standing) or self.is_out_of_reach(self._nearby.values())

    def retreat(self, ending: Status | None, standing: Standing) -> None:
        """To x0, unless f has no bottom even where the constraints hold."""
        rounding = math.sqrt(self._nearby.eps) * self._nearby.rms(self._space.x, -0.5)
        violation = standing.violation * float(self._nearby.backend.xp.max(self._scaling.stretches()))
        has_no_bottom = ending == Status.UNBOUNDED and self._is_the_fall_of_f()
        if has_no_bottom and violation <= rounding:
            raise Stop(Status.UNBOUNDED)
        self._prepare_to_move(Status.UNBOUNDED if has_no_bottom else Status.PRECISION)
        self._space.vacate_trial()
        self._space.x = self._space.plain.projected(self._x0())
        self._go_on_from_there(STRONGER if ending == Status.UNBOUNDED or self._is_far(standing) else FAR_STRONGER)

    def is_out_of_reach(self, c: Array) -> bool:
        excess = self._nearby.system.excess(c)
        if not self._nearby.backend.xp.any(abs(excess) > _CLEARLY * self._scaling.tolerances.values):
            return False
        return diagnosis.is_out_of_reach(self._nearby, excess, self._lagrangian.penalised(excess), self._size())

    def escapes(self, c: Array) -> bool:
        """Where the violation has no slope to speak of, moves x if there is a lower point all the same."""
        if self.state.count >= _MOST_SETBACKS:
            return False
        if not diagnosis.finds_a_way_off(
            self._nearby, self._nearby.system.excess(c), self._scaling.scales(), self._size()
        ):
            return False
        space = self._space
        self._prepare_to_move(Status.PRECISION)
        space.x, space.z = space.z, space.x
        self._go_on_from_there(STRONGER)
        return True

    def give_up(self, c: Array) -> NoReturn:
        self.require_right_derivatives()
        self.cause = infeasible(*diagnosis.worst(self._nearby, self._nearby.system.excess(c), self._scaling.scales()))
        raise Stop(Status.INFEASIBLE)

    def require_right_derivatives(self) -> None:
        part = diagnosis.wrong_derivative(self._nearby, self._scaling.scales(), self._scaling.state.size)
        if part is not None:
            self.cause = wrong_derivative(part.derivative, part.name)
            raise Stop(Status.BAD_GRADIENT)

    def _is_far(self, standing: Standing) -> bool:
        return not standing.violation <= STRAY * self._scaling.state.size

    def _is_the_fall_of_f(self) -> bool:
        """L may also plunge where f does not, under a multiplier that is vast beside its penalty."""
        point = self._subproblem.loop.point
        at = self._space.aux
        return float(at.f) - float(at.augmented) <= max(point.f_start - point.f, 0.0) / 2

    def _prepare_to_move(self, if_too_often: Status) -> None:
        """Any stop must come first, while x and f still belong together."""
        budget = self._subproblem.loop.budget
        if self.state.count < _MOST_SETBACKS:
            budget.spend()
            budget.commit()
        self.count_a_setback(if_too_often)

    def _go_on_from_there(self, stronger: float) -> None:
        subproblem = self._subproblem
        scaling = self._scaling
        self._nearby.evaluate_objective(self._lagrangian)
        scaling.strengthen(stronger)
        scaling.state.next_survey = 0
        scaling.review(self._nearby.values(), subproblem.standing().violation, subproblem.round.number, subproblem.loop)
        subproblem.begin_next(subproblem.standing(), is_alike=False, has_moved=True)

    def _size(self) -> float:
        units = self._scaling.state
        return max(units.size, units.first_size, self._nearby.rms(self._space.x, -0.5))
