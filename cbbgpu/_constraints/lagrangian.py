"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as the objective that the loop sees.

With the multipliers y and the penalties rho, a constraint's *gap* is c less the point within its limits that is nearest
to c + y / rho. It is 0 only where c is feasible and y is complementary. The first-order *estimate* of the next
multipliers is y + rho gap, and

    L = f + gap.(y + estimate) / 2,    grad L = grad f + J' estimate.

All of it stays on the device, and L comes home with the totals of the next pass.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._objective import Objective
from .._types import Array
from .._vectors.layout import Layout
from .system import System


class Evaluation(NamedTuple):
    """What the loop carries with each point, as its `aux`. The scalars may still be on the device."""

    f: Any  # the caller's
    augmented: Any  # L


class Lagrangian:
    aux: Any = None
    ignores_f = False  # and the multipliers, so that L is the penalty on the violation alone
    is_watched = False  # the host will ask for f at each point

    def __init__(self, objective: Objective, system: System, layout: Layout, rank: int) -> None:
        """Every rank has the whole of f and c, so only the first gives L as its share."""
        self.objective = objective
        self._system = system
        self._layout = layout
        self._rank = rank
        self.multipliers = system.full(0.0)
        self.penalties = system.full(1.0)
        self.coupling: Array = None  # a matrix to add to the penalties' diagonal, among a few equalities
        # The caller's f and gradient at the last point evaluated. With `reuses`, that is the next point too.
        self.f: Any = math.nan
        self.g: Array = None
        self.reuses = False

    def evaluate(self, x: Array) -> tuple[Any, Array]:
        backend = self._layout.backend
        xp = backend.xp
        f, c, pullbacks = self._system.linearised(x, lambda: self.f if self.reuses else self.evaluate_objective(x))
        self.reuses = False
        with np.errstate(all="ignore"):
            gap = self._system.excess(c) if self.ignores_f else self.gap(c)
            del c
            estimate = self.penalised(gap) if self.ignores_f else self.estimate(gap)
            term = xp.sum(
                gap * (estimate if self.ignores_f else self.multipliers + estimate), dtype=backend.widest_float
            )
            own = 0 * f if self.ignores_f else f  # which keeps x in the domain of f
            augmented = float(own) + float(term) / 2 if backend.on_host else term / 2 + self._widened(own)
            del gap
        scalars = f, augmented
        self.aux = Evaluation(*(map(backend.sent_home, scalars) if self.is_watched else scalars))
        gradient = self._system.pulled(pullbacks, estimate, onto=None if self.ignores_f else self.g)
        return 0.0 if self._rank else augmented, gradient

    def evaluate_objective(self, x: Array) -> Any:
        self.objective.release(self.g)
        self.g = None
        self.f, g = self.objective.evaluate(x)
        self.g = self._layout.full(math.nan) if g is None else g
        return self.f

    def release(self, gradient: Array) -> None:
        """The next one gets new memory, so that a survey can use this meanwhile."""

    def gap(self, c: Array) -> Array:
        xp = self._layout.backend.xp
        return xp.minimum(
            xp.maximum(-self.multipliers / self.penalties, c - self._system.upper), c - self._system.lower
        )

    def estimate(self, gap: Array) -> Array:
        """In this form it is exactly 0 where an inequality is slack."""
        force = self.penalties * (gap + self.multipliers / self.penalties)
        return force if self.coupling is None else force + self._coupled(gap)

    def penalised(self, change: Array) -> Array:
        """What this change in c would add to the estimate."""
        force = self.penalties * change
        return force if self.coupling is None else force + self._coupled(change)

    def _coupled(self, gap: Array) -> Array:
        return self._layout.backend.xp.sum(self.coupling * gap[None, :], axis=1)

    def _widened(self, f: Any) -> Any:
        backend = self._layout.backend
        return f if isinstance(f, float) else backend.xp.astype(f, backend.widest_float, copy=False)
