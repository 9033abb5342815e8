"""The penalties, from what the survey finds.

A penalty is `level` times f's stiffness over the squared length of its row. At level 1 it makes L as stiff across each
constraint as f is by itself, whatever the units of f, x and that constraint.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._backends import to_numpy
from .._log import log
from .._solver.loop import Loop
from .._solver.point import Point
from .._solver.precision import precision_of
from .._solver.stopping.budget import Budget
from .._solver.stopping.criteria import MUCH
from .._types import Array
from . import survey
from .lagrangian import Lagrangian
from .nearby import Nearby
from .tolerances import Tolerances

_MUCH = 3.0  # the factor by which a size must change before the penalties follow
_MOST_CHANGE = 10.0  # in a row's length at a time, since x may be passing a flat place or a pole
_SMALLER = 100.0  # the most by which x counts as smaller at a time
_OF_THE_FALL = 1e-3
_VANISHED = 1e-6  # of its first size
_SAFEGUARD = 1e10  # times the multiplier that would balance f's gradient


@dataclass(slots=True, kw_only=True)
class Units:
    level: float = 1.0
    stiffness: float = 1.0  # of f
    size: float = 1.0  # of a typical variable
    first_size: float = 1.0  # that at x0
    stiffness_size: float = 1.0  # and where the stiffness was measured
    next_survey: int = 1  # the round at whose end the rows are measured again


class Scaling:
    """To measure the stiffness, `lagrangian` must hold f's gradient at x."""

    def __init__(self, nearby: Nearby, lagrangian: Lagrangian, tolerances: Tolerances) -> None:
        system = nearby.system
        self._nearby = nearby
        self._system = system
        self._lagrangian = lagrangian
        self.tolerances = tolerances
        self.state = Units()
        self.own_stiffnesses: Array = None  # of f on each value's variables, once `balance.py` has asked for it
        self._is_equality: Array = (
            np.broadcast_to(to_numpy(system.lower == system.upper), system.size) if system.is_few else []
        )
        if np.sum(self._is_equality) > 1:
            lagrangian.coupling = system.from_host(np.zeros((system.size, system.size)))

    @np.errstate(all="ignore")
    def begin(self, c: Array, may_evaluate: bool) -> None:
        """At x0. It also sets the first multipliers."""
        nearby = self._nearby
        lagrangian = self._lagrangian
        state = self.state
        size = survey.first_size(nearby, c)
        state.size = state.first_size = state.stiffness_size = size
        state.stiffness = survey.stiffness(nearby, lagrangian, size, size, may_evaluate) or 1.0
        rows = survey.measure_rows(nearby, c, size, wants_cosines=True)
        self._set_penalties(rows.lengths, rows.cosines)
        if self._system.is_few:
            estimate = survey.least_squares_multipliers(nearby, lagrangian.g, c, rows, size)
            lagrangian.multipliers = self.safeguarded(self._system.from_host(self._agreed(estimate)))
            # A start at the answer would show no range. This is how far f would push each value, if it were let go.
            self.tolerances.widened(lagrangian.multipliers / lagrangian.penalties, rows.lengths)
        else:
            lagrangian.multipliers = self.safeguarded(survey.multipliers_by_row(nearby, lagrangian.g, c, rows, size))
        self._renew_tolerances(c, rows, None)

    def review(self, c: Array, violation: float, round_number: int, loop: Loop) -> bool:
        """Follows x, ever more seldom while nothing changes. Returns whether the penalties have changed much."""
        nearby = self._nearby
        xp = nearby.backend.xp
        state = self.state
        self._measure_x(violation)
        has_resized = _differs(state.size, state.stiffness_size)
        if not (has_resized or round_number >= state.next_survey):
            return False
        known = 1 / self.scales()
        stiffness = state.stiffness
        if has_resized:
            state.stiffness = self.stiffness_here(loop.budget) or stiffness
            state.stiffness_size = state.size
        rows = survey.measure_rows(nearby, c, state.size, wants_cosines=self._lagrangian.coupling is not None)
        lengths = rows.lengths * self.stretches()
        has_changed = _differs(lengths, known)
        lengths = xp.minimum(xp.maximum(lengths, known / _MOST_CHANGE), known * _MOST_CHANGE)
        lengths = xp.where(has_changed, lengths, known)
        # If all the rows were taken for longer than they are, the level has made up for that.
        state.level /= max(1.0, min(float(xp.min(known / lengths)) ** 2, state.level))
        self._set_penalties(lengths, rows.cosines)
        self._renew_tolerances(c, rows, loop.point)
        is_new = _differs(state.stiffness, stiffness) or bool(xp.any(has_changed))
        log("round %d: the units are measured again: %s", round_number, state)
        state.next_survey = round_number + 1 if is_new else 2 * round_number
        return is_new

    def start_again(self, loop: Loop, level: float) -> None:
        """At a point far from the last, where nothing that was measured holds."""
        nearby = self._nearby
        state = self.state
        c = nearby.values()
        log("the penalties are set again, at the level %.3g", level)
        state.level = level
        state.size = state.stiffness_size = nearby.rms(nearby.workspace.x, -0.5) or state.size
        state.stiffness = self.stiffness_here(loop.budget) or state.stiffness
        rows = survey.measure_rows(nearby, c, state.size, wants_cosines=self._lagrangian.coupling is not None)
        self._set_penalties(rows.lengths * self.stretches(), rows.cosines)
        self._renew_tolerances(c, rows, loop.point)

    def measure_tolerances(self, point: Point) -> None:
        """At x's present size. `Units.size` lags behind, and differences over it may span far steeper ground."""
        if self.tolerances.are_relative:
            c = self._nearby.values()
            size = self.tolerances.size_of_x(self._least_size())
            rows = survey.measure_rows(self._nearby, c, size, wants_cosines=False)
            self._renew_tolerances(c, rows, point)

    def stiffness_here(self, budget: Budget) -> float:
        may_evaluate = budget.has_room()
        stiffness = survey.stiffness(
            self._nearby, self._lagrangian, self.state.size, self.state.first_size, may_evaluate
        )
        budget.commit(from_reserve=int(may_evaluate))
        return stiffness

    def strengthen(self, factor: float) -> None:
        if factor == 1:
            return
        lagrangian = self._lagrangian
        self.state.level *= factor
        log("the penalties change by %.3g, to the level %.3g", factor, self.state.level)
        lagrangian.penalties = factor * lagrangian.penalties
        if lagrangian.coupling is not None:
            lagrangian.coupling = factor * lagrangian.coupling

    def relax(self, level: float, stiffness: float) -> None:
        """Back to this level, for an f of this stiffness."""
        self.strengthen(level * stiffness / self.curvature())
        self.state.level = level
        self.state.stiffness = stiffness

    def soften(self, stiffnesses: Array) -> None:
        """Back to level 1. Where `stiffnesses` are not 0, the penalties follow them in place of f's mean stiffness."""
        nearby = self._nearby
        lagrangian = self._lagrangian
        xp = nearby.backend.xp
        earlier = self._system.full(math.inf) if self.own_stiffnesses is None else self.own_stiffnesses
        self.own_stiffnesses = xp.where(stiffnesses > 0, stiffnesses, earlier)
        self.state.level = 1.0
        # Their multipliers are mostly rounding errors times the old penalties.
        lagrangian.multipliers = xp.where(stiffnesses > 0, 0 * stiffnesses, lagrangian.multipliers)
        rows = survey.measure_rows(nearby, nearby.values(), self.state.size, lagrangian.coupling is not None)
        self._set_penalties(rows.lengths * self.stretches(), rows.cosines)

    def scales(self) -> Array:
        """They turn a change in each constraint into a distance in x."""
        return self._nearby.backend.xp.sqrt(self._lagrangian.penalties) / math.sqrt(self.curvature())

    def squared_distance(self, change: Array) -> Array:
        """Of the move in x that would make this change in c, as a mean over the variables."""
        total = self._nearby.backend.xp.sum(change * self._lagrangian.penalised(change))
        return abs(total) / self.curvature() / (self._nearby.workspace.variables or 1)

    def safeguarded(self, multipliers: Array) -> Array:
        xp = self._nearby.backend.xp
        state = self.state
        most = _SAFEGUARD * state.stiffness * state.size * math.sqrt(self._nearby.workspace.variables) * self.scales()
        return xp.minimum(xp.maximum(multipliers, -most), most)

    def least_fall(self) -> float:
        """A fall in L that is negligible beside x, at the least size that it counts as."""
        if self._lagrangian.ignores_f:
            return 0.0
        share = precision_of(self._nearby.workspace.layout.real_name).stiff_share
        return self._nearby.workspace.variables * self.state.stiffness * (share * self._least_size()) ** 2

    def _least_size(self) -> float:
        """x counts as no smaller, since the answer may be 0."""
        own_length = self._nearby.rms(self._lagrangian.g, 0.5) / self.state.stiffness  # over which f's gradient doubles
        return max(_VANISHED * self.state.first_size, min(own_length, self.state.first_size) / MUCH)

    def first_step(self) -> float:
        return 1 / (self.state.stiffness + self.curvature())

    def curvature(self) -> float:
        return self.state.level * self.state.stiffness

    def stretches(self) -> Array:
        """A row counts as longer by this factor where f is softer than on the whole. `scales` is smaller by it."""
        xp = self._nearby.backend.xp
        if self.own_stiffnesses is None:
            return self._system.from_host(1.0)
        stretches = math.sqrt(self.state.stiffness) / xp.sqrt(self.own_stiffnesses)
        return xp.where(stretches > 1, stretches, xp.ones_like(stretches))

    def stiffness_of(self, group: Array) -> float:
        """The greatest that these values' penalties follow."""
        xp = self._nearby.backend.xp
        share = float(xp.max(xp.astype(group, self._system.dtype) / self.stretches()))
        return self.state.stiffness * share * share

    def _measure_x(self, violation: float) -> None:
        """An x that has sunk to 0 keeps the size that it would need to be feasible."""
        state = self.state
        size = self._nearby.rms(self._nearby.workspace.x, -0.5) or state.size
        state.size = max(size, min(violation, state.size), state.size / _SMALLER)

    def _set_penalties(self, lengths: Array, cosines: Array) -> None:
        lagrangian = self._lagrangian
        roots = math.sqrt(self.curvature()) / lengths
        lagrangian.penalties = roots * roots
        if lagrangian.coupling is not None:
            added = self._agreed(survey.whitening(cosines, self._is_equality, self._nearby.workspace.layout.real_name))
            lagrangian.coupling = roots[:, None] * self._system.from_host(added) * roots[None, :]

    def _renew_tolerances(self, c: Array, rows: survey.Rows, point: Point | None) -> None:
        size = math.inf if point is None else f_size(point)
        multipliers = self._lagrangian.multipliers
        pushes = multipliers / self._lagrangian.penalties * self.state.level  # a strong penalty hides their range
        self.tolerances.renew(c, rows, multipliers, pushes, self._least_size(), size)

    def _agreed(self, values: Array) -> Array:
        """The first rank's, since LAPACK's last bits differ between processors."""
        return self._nearby.workspace.ranks.gather(values)[0]


def f_size(point: Point) -> float:
    """Where f is near 0, its fall so far stands in."""
    return max(abs(point.f), _OF_THE_FALL * (point.f_start - point.f))


def _differs(a: Array, b: Array) -> Array:
    return (a > _MUCH * b) | (b > _MUCH * a)
