"""Whether f and the multipliers balance on each constraint's own variables.

Penalties follow f's mean stiffness, which the variables in the smallest units decide. For a constraint on other
variables such a penalty is a wall. The loop's probes run into it, and so cannot see that f still falls along it.
"""

import math
from typing import NamedTuple

from .._solver.stopping.budget import Budget
from .._types import Array
from . import survey
from .lagrangian import Lagrangian
from .nearby import Nearby


class _Forces(NamedTuple):
    """2-norms over a group's variables, each weighted by its part in the group."""

    left: float  # of L's projected gradient
    of_f: float
    of_multipliers: float


class Balance:
    """`lagrangian` must hold f's gradient at x. `scales` turn a change in c into a distance in x."""

    def __init__(self, nearby: Nearby, lagrangian: Lagrangian, budget: Budget, scales: Array, size: float) -> None:
        system = nearby.system
        xp = nearby.backend.xp
        c = nearby.values()
        way = xp.minimum(xp.abs(c - system.lower), xp.abs(c - system.upper))
        self._nearby = nearby
        self._lagrangian = lagrangian
        self._budget = budget
        self._pull = lagrangian.pull(lagrangian.gap(c))
        is_near = (self._pull != 0) | (way * scales <= survey.NEARLY_ACTIVE * size)
        self._mixture = xp.where(is_near, scales * nearby.random_weights(), 0 * scales)

    def unbalanced(self, of_force: float, of_f: float, f_size: float) -> dict[int, float]:
        """The groups that leave over this share of their forces, and of f, with f's stiffness on their variables."""
        stiffnesses = {}
        fall = of_f * f_size
        for index, group in enumerate(self._nearby.system.groups):
            if not (fall and self._nearby.backend.xp.any(self._mixture[group] != 0)):
                continue
            forces = self._forces(group)
            if forces.of_f and forces.left > of_force * max(forces.of_f, forces.of_multipliers):
                length = fall / forces.left  # over which f would fall that far, if it did not bend
                curvature = self._curvature(group, length)
                if curvature * length < forces.left:
                    stiffnesses[index] = max(curvature, forces.of_f / f_size * forces.of_f)
        return stiffnesses

    def _forces(self, group: slice) -> _Forces:
        nearby = self._nearby
        xp = nearby.backend.xp
        shares = xp.astype(self._support(group), xp.float32) ** 2
        pull = self._pulled(self._pull, group)
        of_f, of_multipliers = (nearby.whole_norm(force, shares) for force in (self._lagrangian.g, pull))
        return _Forces(nearby.residual_norm(shares), of_f, of_multipliers)

    def _curvature(self, group: slice, length: float) -> float:
        """Of f, over a random move of the group's variables."""
        nearby = self._nearby
        space = nearby.workspace
        self._budget.spend()
        self._budget.commit()
        direction = self._support(group)
        direction = direction * nearby.random_direction()
        z = nearby.point(direction, length / (nearby.norm(direction, -0.5) or math.inf))
        del direction
        change = survey.change_in_gradient(nearby, self._lagrangian, z)
        move = z - space.x
        distance = nearby.norm(move, -0.5) or math.inf
        return abs(nearby.products(change, move).uv) / distance / distance

    def _support(self, group: slice) -> Array:
        """A mixture of the group's rows that are at their limits, with a largest entry of 1."""
        row = self._nearby.in_metric(self._pulled(self._mixture, group), 0.5)
        return row / (self._nearby.products(row, row).u_norm or 1.0)

    def _pulled(self, v: Array, group: slice) -> Array:
        nearby = self._nearby
        system = nearby.system
        return nearby.pulled(nearby.pullbacks(), v * system.by_group([float(each == group) for each in system.groups]))
