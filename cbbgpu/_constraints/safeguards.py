"""What the source leaves open: a round that runs away or stalls, and constraints that may have no feasible point.

A round that runs away is rejected, and the solve goes back with stronger penalties. Whether there is a feasible
point is settled by a round of *restoration*, which ignores f and minimises the violation alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .._log import log
from .._solver.loop import Kept
from .._solver.stopping.criteria import MUCH
from .._status import OUTRUNS_THE_PENALTIES, Status, Stop, infeasible, kinked, wrong_derivative
from .._types import Array
from . import diagnosis, survey
from .lagrangian import Lagrangian
from .nearby import Nearby
from .scaling import Scaling
from .subproblem import Residual, Subproblem

_FAR = 0.25  # of its size: x is far from feasible
_STRONGER = 10.0  # the rise in the penalties when x is moved
_MOST_SETBACKS = 8
_MOST_STALLS = 4
_MOST_LEVEL = 1e14
_RADIUS = 100.0  # times x's size, within which a violation's slope must show that there is no feasible point


@dataclass(slots=True, kw_only=True)
class Setbacks:
    count: int = 0  # the times that x has been moved, or a success doubted
    stalls: int = 0  # rounds in a row that ended with no way down
    doubted_f: float = math.inf  # at the last point that passed the loop's test under too stiff a penalty
    is_feasible: bool = False  # a feasible point has been seen
    has_no_bottom: bool = False  # f fell without limit, while the violation stayed as small as x's rounding


class Safeguards:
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

    def note_ending(self, ending: Status | None, residual: Residual, is_unfinished: bool) -> bool:
        """New multipliers may well end a stall, so it takes several to stop. Returns whether x is on a kink."""
        state = self.state
        nearby = self._nearby
        if self._scaling.state.level > _MOST_LEVEL:
            raise Stop(Status.PRECISION)
        part = None
        if is_unfinished:
            part = diagnosis.kinked(
                nearby, self._lagrangian.estimate(self._lagrangian.gap(nearby.values())), self._size()
            )
        state.stalls = 0 if part is None and ending in (None, Status.CONVERGED) else state.stalls + 1
        if state.stalls > (1 if residual.is_met else _MOST_STALLS):
            self.cause = kinked(part.name) if part else ""
            raise Stop(ending if ending and not part else Status.PRECISION)
        return part is not None

    def count_a_setback(self, if_too_many: Status) -> None:
        if self.state.count >= _MOST_SETBACKS:
            raise Stop(if_too_many)
        self.state.count += 1
        self._subproblem.round.last_gap = self._subproblem.round.ceiling = math.inf

    # A round that runs away.

    def rejects(self, ending: Status | None, residual: Residual) -> bool:
        """A round that ran to where L has no bottom, far from the feasible set, or to where f or c is flat.

        Returns whether it has begun the next round, from another point and with stronger penalties.
        """
        first_violation = self._subproblem.round.first_violation
        self.state.is_feasible |= first_violation == 0
        has_strayed = residual.violation > 2 * first_violation
        if ending == Status.UNBOUNDED:
            is_unbounded = self._is_the_fall_of_f()
            self._judge_the_bottom(is_unbounded, residual)
            self._go_back(MUCH, restores=is_unbounded and not self.state.is_feasible)
        elif ending == Status.CONVERGED and self._has_climbed_to_a_flat():
            self._start_over()
        elif self.state.count >= _MOST_SETBACKS:
            return False
        elif has_strayed and self._is_far(residual):
            self._go_back(_STRONGER, restores=False)
        elif has_strayed and self.is_out_of_reach():  # the penalties were set for far steeper constraints
            self._go_back(MUCH**2, restores=False)
        else:
            return False
        log("the round ran away, and has been rejected")
        return True

    def _go_back(self, stronger: float, restores: bool) -> None:
        """To x0. To keep the last outer iterate instead would take another vector."""
        self._prepare_to_move()
        self._space.move_to(self._x0())
        self._go_on(stronger, restores)

    def _start_over(self) -> None:
        """From x0, with nothing that was measured since, and without the multipliers that pushed x to the flat."""
        self._prepare_to_move()
        self._space.move_to(self._x0())
        self._nearby.evaluate_objective(self._lagrangian)
        self._lagrangian.multipliers = self._nearby.system.full(0.0)
        self._scaling.start_again(self._subproblem.loop, _STRONGER**self.state.count)
        self._lagrangian.ignores_f = True  # multipliers that are estimated far from the feasible set are too large
        self._subproblem.begin_next(self._subproblem.residual(), Kept())

    def _go_to_the_trial(self) -> None:
        self._prepare_to_move()
        self._space.move_to_trial()
        self._go_on(_STRONGER, restores=False)

    def _judge_the_bottom(self, is_unbounded: bool, residual: Residual) -> None:
        """f is unbounded only if the constraints hold on its way down, and so only if they can hold at all."""
        state = self.state
        has_no_bottom = is_unbounded and self._holds_but_for_rounding()
        if has_no_bottom and (state.is_feasible or residual.violation == 0):
            raise Stop(Status.UNBOUNDED)
        if is_unbounded and state.count >= _MOST_SETBACKS:
            self.cause = OUTRUNS_THE_PENALTIES
        state.has_no_bottom = has_no_bottom

    def _is_far(self, residual: Residual) -> bool:
        """Beside x's size. A round that began close to a KKT point may not go nearly so far."""
        size = self._scaling.state.size
        foreseen = max(MUCH * self._subproblem.round.first_residual, size / MUCH)
        return not residual.violation <= min(_FAR * size, foreseen)

    def _has_climbed_to_a_flat(self) -> bool:
        """The penalty may push x across the feasible set, to a corner where f has no slope and falls towards x0."""
        subproblem = self._subproblem
        nearby = self._nearby
        lagrangian = self._lagrangian
        f = float(self._space.aux.f)
        if not f > subproblem.round.first_f:
            return False
        subproblem.evaluate_objective()
        if nearby.products(lagrangian.g, lagrangian.g).u_norm > nearby.share * subproblem.round.first_norm:
            return False
        subproblem.loop.budget.spend()
        subproblem.loop.budget.commit()
        z = nearby.point(self._x0() - self._space.x, 1 / MUCH)
        return nearby.products(survey.change_in_gradient(nearby, lagrangian, z), z - self._space.x).uv < 0

    def _holds_but_for_rounding(self) -> bool:
        """Whether the constraints do, at an x that has run off."""
        nearby = self._nearby
        c = nearby.values()
        rounding = math.sqrt(nearby.eps) * survey.many_reaches(nearby, c)
        return bool(nearby.backend.xp.all(abs(nearby.system.excess(c)) <= rounding))

    def _is_the_fall_of_f(self) -> bool:
        """L may also plunge where f does not, under a multiplier that is vast beside its penalty."""
        point = self._subproblem.loop.point
        at = self._space.aux
        return float(at.f) - float(at.augmented) <= max(point.f_start - point.f, 0.0) / 2

    # Restoration.

    def is_out_of_reach(self, radius: float = _RADIUS) -> bool:
        excess = self._nearby.system.excess(self._nearby.values())
        if not self._nearby.backend.xp.any(abs(excess) > MUCH * self._scaling.tolerances.values):
            return False
        push = self._lagrangian.penalised(excess)
        return diagnosis.is_out_of_reach(self._nearby, excess, push, radius * self._size())

    def restores(self) -> bool:
        """Where the violation has no slope to speak of. Returns whether it has begun the next round."""
        if self._escapes():
            return True
        if self.state.is_feasible:
            return False
        log("round %d: the constraints look infeasible, so the next ignores f", self._subproblem.round.number)
        self._lagrangian.ignores_f = True
        self._subproblem.begin_next(self._subproblem.residual(), Kept())
        return True

    def end_restoration(self, ending: Status | None, residual: Residual) -> None:
        state = self.state
        current = self._subproblem.round
        first_violation = current.first_violation
        log("round %d: restoration ends as %s, with %s", current.number, ending, residual)
        # Where the loop's own test has not passed, the violation's slope must say far more.
        if self.is_out_of_reach(_RADIUS if ending == Status.CONVERGED else MUCH * _RADIUS):
            if self._escapes():
                return
            self.require_right_derivatives()
            excess = self._nearby.system.excess(self._nearby.values())
            self.cause = infeasible(*diagnosis.worst(self._nearby, excess, self._scaling.scales()))
            raise Stop(Status.INFEASIBLE)
        has_fallen = MUCH * residual.violation <= first_violation
        state.is_feasible = has_fallen and ending is not None
        if ending is None and not has_fallen:  # it was cut short
            self._subproblem.begin_next(residual, Kept(self._subproblem.loop.learnt, curvature=True, fall=True))
            current.first_violation = first_violation
            return
        if state.is_feasible and state.has_no_bottom:
            raise Stop(Status.UNBOUNDED)
        # If x had to grow by far more than its rows foretold, the penalties are too weak by the square of that.
        growth = self._nearby.rms(self._space.x, -0.5) - self._scaling.state.size
        shortfall = min(max(growth / (first_violation or math.inf), 1.0), _RADIUS**2)
        self._subproblem.evaluate_objective()
        self._lagrangian.ignores_f = False
        self._scaling.start_again(
            self._subproblem.loop, self._scaling.state.level * (1 if state.count else shortfall**2)
        )
        if not state.is_feasible:
            self.count_a_setback(Status.PRECISION)
        current.last_gap = current.ceiling = math.inf
        self._subproblem.begin_next(self._subproblem.residual(), Kept())

    def _escapes(self) -> bool:
        """Moves x, if it is on a maximum or a saddle of the violation."""
        nearby = self._nearby
        if self.state.count >= _MOST_SETBACKS:
            return False
        excess = nearby.system.excess(nearby.values())
        if not diagnosis.finds_a_way_off(nearby, excess, self._scaling.scales(), self._size()):
            return False
        del excess
        log("round %d: x moves off a point where the violation is flat", self._subproblem.round.number)
        self._go_to_the_trial()
        return True

    # Faults of the caller's constraints.

    def require_right_derivatives(self) -> None:
        part = diagnosis.wrong_derivative(self._nearby, self._scaling.scales(), self._scaling.state.size)
        if part is not None:
            self.cause = wrong_derivative(part.derivative, part.name)
            raise Stop(Status.BAD_GRADIENT)

    def _prepare_to_move(self) -> None:
        """Any stop must come first, while x and f still belong together."""
        budget = self._subproblem.loop.budget
        if self.state.count < _MOST_SETBACKS:
            budget.spend()
            budget.commit()
        self.count_a_setback(Status.PRECISION)

    def _go_on(self, stronger: float, restores: bool) -> None:
        """From another x."""
        subproblem = self._subproblem
        scaling = self._scaling
        self._nearby.evaluate_objective(self._lagrangian)
        self._lagrangian.ignores_f = restores
        scaling.strengthen(stronger)
        scaling.state.next_survey = 0
        scaling.review(self._nearby.values(), subproblem.residual().violation, subproblem.round.number, subproblem.loop)
        subproblem.begin_next(subproblem.residual(), Kept())

    def _size(self) -> float:
        units = self._scaling.state
        return max(units.size, units.first_size, self._nearby.rms(self._space.x, -0.5))
