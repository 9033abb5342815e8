"""Whether f and the multipliers balance on each constraint's own variables.

Penalties follow f's mean stiffness, which the variables in the smallest units decide. For a constraint on other
variables such a penalty is far too stiff. The loop crawls along that constraint, and its probes cannot see that f
still falls.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._solver.stopping.budget import Budget
from .._solver.stopping.criteria import MUCH
from .._types import Array
from . import survey
from .lagrangian import Lagrangian
from .nearby import Nearby
from .scaling import Scaling

_MOST_SIZES = 8  # for each constraint. The last group takes all that is left


class Tolerated(NamedTuple):
    force: float  # the share of the forces on a group's variables that may be left
    fall: float  # or how far f may still fall along them
    penalty: float  # or how much stiffer than f on them the group's penalties may be, at level 1


class _Group(NamedTuple):
    """Values of one constraint whose variables are alike."""

    constraint: int
    mask: Array  # of all the values


class Balance:
    """`lagrangian` must hold f's gradient at x."""

    def __init__(self, nearby: Nearby, lagrangian: Lagrangian, scaling: Scaling, budget: Budget) -> None:
        self._nearby = nearby
        self._xp = nearby.backend.xp
        self._lagrangian = lagrangian
        self._scaling = scaling
        self._budget = budget

    def own_stiffnesses(self, tolerated: Tolerated, f_size: float) -> Array:
        """For each value whose penalty is too stiff, f's stiffness on its variables, and else 0. Or None."""
        xp = self._xp
        found = None
        c = self._nearby.values()
        is_near = self._is_near_a_limit(c)
        # The stored multipliers can be vast, and the penalty cancels them. Their next estimate is what acts.
        estimate = self._lagrangian.estimate(self._lagrangian.gap(c))
        groups = self._groups(c)
        del c
        for index, mask in groups:
            stiffness = self._stiffness_if_unbalanced(_Group(index, mask & is_near), estimate, tolerated, f_size)
            if stiffness and self._scaling.stiffness_of(mask) > tolerated.penalty * stiffness:
                zeros = self._nearby.system.full(0.0)
                found = xp.where(mask, zeros + stiffness, zeros if found is None else found)
        return found

    def _is_near_a_limit(self, c: Array) -> Array:
        way = self._nearby.system.way_to_a_limit(c) * self._scaling.scales()
        return (way <= survey.NEARLY_ACTIVE * self._scaling.state.size) | (self._lagrangian.multipliers != 0)

    def _groups(self, c: Array) -> Iterator[_Group]:
        """Each of a few values by itself. Many go by constraint, and within one by the size of their variables."""
        system = self._nearby.system
        if system.is_few:
            units = np.eye(system.size)
            places = enumerate(system.places)
            return (_Group(index, system.from_host(unit) != 0) for index, part in places for unit in units[part])
        reaches = survey.many_reaches(self._nearby, c)
        return self._groups_by_size(reaches * self._scaling.scales() * self._scaling.stretches())

    def _groups_by_size(self, sizes: Array) -> Iterator[_Group]:
        system = self._nearby.system
        xp = self._xp
        for index, part in enumerate(system.places):
            is_left = system.mask_of(part)
            for _ in range(_MOST_SIZES - 1):
                largest = float(xp.max(xp.where(is_left, sizes, 0 * sizes)))
                if not 0 < largest < math.inf:
                    break
                mask = is_left & (sizes > largest / MUCH)
                is_left = is_left & ~mask
                yield _Group(index, mask)
            yield _Group(index, is_left)

    def _stiffness_if_unbalanced(self, group: _Group, estimate: Array, tolerated: Tolerated, f_size: float) -> float:
        """Norms are over the group's variables, each weighted by its part in it."""
        nearby = self._nearby
        xp = self._xp
        if not (tolerated.fall and xp.any(group.mask)):
            return 0.0
        of_constraints = nearby.norm(self._pulled(estimate, group), 0.5)
        shares = xp.astype(self._support(group), xp.float32) ** 2
        of_f = nearby.weighted_norm(self._lagrangian.g, shares)
        left = nearby.weighted_residual(shares)
        del shares
        if not (of_f and left > tolerated.force * max(of_f, of_constraints)):
            return 0.0
        length = tolerated.fall / left  # over which f would fall that far, if it did not bend
        curvature = self._curvature(group, length)
        return max(curvature, of_f / f_size * of_f) if curvature * length < left else 0.0

    def _curvature(self, group: _Group, length: float) -> float:
        """Of f, over a random move of the group's variables. It takes an evaluation."""
        nearby = self._nearby
        self._budget.spend()
        self._budget.commit()
        direction = self._support(group)
        direction *= nearby.random_direction()
        z = nearby.point(direction, length / (nearby.norm(direction, -0.5) or math.inf))
        del direction
        change = survey.change_in_gradient(nearby, self._lagrangian, z)
        move = z - nearby.workspace.x
        distance = nearby.norm(move, -0.5) or math.inf
        return abs(nearby.products(change, move).uv) / distance / distance

    def _support(self, group: _Group) -> Array:
        """A random mixture of the group's rows, with a largest entry of 1."""
        nearby = self._nearby
        row = nearby.in_metric(self._pulled(self._scaling.scales() * nearby.random_weights(), group), 0.5)
        return row / (nearby.products(row, row).u_norm or 1.0)

    def _pulled(self, v: Array, group: _Group) -> Array:
        nearby = self._nearby
        return nearby.pulled_at(nearby.workspace.x, v * self._xp.astype(group.mask, v.dtype), group.constraint)
