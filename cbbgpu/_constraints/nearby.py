"""Looks at the problem at x and near it, between rounds. It borrows the trial point, and stays within the bounds."""

import math
from collections.abc import Callable

import numpy as np

from .._kernels import Box, Kernels
from .._records.totals import Products, SizeTotals, Sums
from .._solver.precision import precision_of
from .._types import Array
from .._vectors.directions import random_vector
from .._workspaces.workspace import Workspace
from .lagrangian import Lagrangian
from .reading import Pullback
from .system import System


class Nearby:
    def __init__(self, workspace: Workspace, system: System, box: Box) -> None:
        self.workspace = workspace
        self.system = system
        self.backend = workspace.layout.backend
        self.weights = box.weights
        self.eps = precision_of(workspace.layout.real_name).eps
        self.share = self.eps ** (1 / 3)  # of x, for a difference
        self._ranks = workspace.ranks
        self._within_box = workspace.kernels.bound_to(box)
        self._within_bounds = workspace.kernels.bound_to(box._replace(l1=None))
        # A bound pass keeps the types of its first call, so the norms that take shares have their own.
        self._weighted = workspace.kernels.bound_to(Box(weights=box.weights))
        self._weighted_within_box = workspace.kernels.bound_to(box)
        self.begin(0)

    def begin(self, seed: int) -> None:
        """The same seed gives the same directions again, as after a checkpoint."""
        self._own_random = np.random.default_rng([seed, self._ranks.rank, 1])
        self._shared_random = np.random.default_rng([seed, 0, 0])

    def random_direction(self) -> Array:
        layout = self.workspace.layout
        self.workspace.vacate_trial()
        return self.in_metric(random_vector(self.backend, layout.size, layout.real, self._own_random), 0.5)

    def random_weights(self) -> Array:
        """One for each value of c."""
        return random_vector(self.backend, self.system.size, self.system.dtype, self._shared_random)

    def in_metric(self, vector: Array, power: float) -> Array:
        """Times this power of the diagonal that the caller's preconditioner gives the units of x."""
        return vector if self.weights is None else self.weights**power * vector

    def products(self, u: Array, v: Array) -> Products:
        return self._ranks.join(Products, self.workspace.kernels.products, u, v)

    def norm(self, vector: Array, power: float) -> float:
        """With the power -0.5 for a move, and 0.5 for a gradient."""
        vector = self.in_metric(vector, power)
        return math.sqrt(self.products(vector, vector).uu)

    def rms(self, vector: Array, power: float) -> float:
        return self.norm(vector, power) / math.sqrt(self.workspace.variables or 1)

    def total(self, vector: Array) -> float:
        total = self.backend.xp.sum(vector, dtype=self.backend.widest_float)
        return float(self._ranks.join(Sums, lambda: Sums(np.array([float(total)])), parts=1).values[0])

    def weighted_norm(self, gradient: Array, shares: Array) -> float:
        """With each square times its share, which is in float32."""
        return self._projected_norm(self._weighted, gradient, shares)

    def weighted_residual(self, shares: Array) -> float:
        """The same of L's projected gradient."""
        return self._projected_norm(self._weighted_within_box, self.workspace.g, shares)

    def free_norm(self, gradient: Array) -> float:
        """Without the variables that a bound holds against it."""
        return self._projected_norm(self._within_bounds, gradient)

    def stationarity(self) -> float:
        """The root mean square of L's projected gradient."""
        return self._projected_norm(self._within_box, self.workspace.g) / math.sqrt(self.workspace.variables or 1)

    def _projected_norm(self, kernels: Kernels, gradient: Array, shares: Array = None) -> float:
        x = self.workspace.x
        scale = precision_of(self.workspace.layout.real_name).scale_to_one(self.products(gradient, gradient).u_norm)
        return math.sqrt(self._ranks.join(SizeTotals, kernels.sizes, x, x, gradient, shares, scale, True).rate) / scale

    def evaluate_objective(self, lagrangian: Lagrangian) -> None:
        """At x itself."""
        self.together(lambda: lagrangian.evaluate_objective(self.workspace.x))
        lagrangian.aux = self.workspace.aux

    def values(self) -> Array:
        return self.system.values(self.workspace.x)

    def pullbacks(self) -> list[Pullback]:
        return self.system.linearised(self.workspace.x)[2]

    def pulled(self, pullbacks: list[Pullback], v: Array) -> Array:
        """J'v."""
        return self.together(lambda: self.system.pulled(pullbacks, v))

    def pulled_by_part(self, pullbacks: list[Pullback], v: Array, index: int) -> Array:
        """The same, from one constraint alone."""
        return self._pulled_by(pullbacks[index], v, index)

    def pulled_at(self, z: Array, v: Array, index: int) -> Array:
        """The same at this point. No other constraint is called, or a long list would cost its length squared."""
        part = self.system.parts[index]
        return self._pulled_by(lambda weights: part.linearised(z)[1](weights), v, index)

    def _pulled_by(self, pullback: Pullback, v: Array, index: int) -> Array:
        layout = self.workspace.layout

        def work() -> Array:
            product = pullback(self.system.part_of(v, index, layout.real))
            return product if self.backend.is_private(product) else self.backend.copy(product, layout.real)

        return self.together(work)

    def together(self, work: Callable[[], Array]) -> Array:
        self.workspace.vacate_trial()
        return self._ranks.together(work)

    def point(self, direction: Array, step: float) -> Array:
        """P(x + step direction), in the place of the trial point."""
        space = self.workspace
        space.vacate_trial()
        space.z = space.plain.projected(space.kernels.step(space.x, direction, -step, space.z))
        return space.z

    def values_at(self, direction: Array, step: float) -> Array:
        return self.system.values(self.point(direction, step))

    def slopes(self, direction: Array, size: float) -> Array:
        """J times the direction, by central differences. A variable on a bound counts half, as it moves one way."""
        step = self.share * size / (self.rms(direction, -0.5) or 1.0)
        return (self.values_at(direction, step) - self.values_at(direction, -step)) / (2 * step)
