"""The form that every workload takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cbbgpu._types import Array

from ..support.solvers import Task

BUDGET = 20_000
TOLERANCE = 1e-5


class Workload(NamedTuple):
    """`fill(x, out, *args)` writes the gradient and returns f. x0 is flat, float64 and inside the bounds."""

    fill: Callable[..., float]
    x0: Array
    args: tuple[Any, ...] = ()
    bounds: tuple[Array, Array] | None = None

    def within(self, lower: Array, upper: Array = np.inf) -> "Workload":
        """The same objective under bounds, with the start moved inside them."""
        bounds = np.full_like(self.x0, lower), np.full_like(self.x0, upper)
        return self._replace(x0=np.clip(self.x0, *bounds), bounds=bounds)

    def task(self, tolerance: float = TOLERANCE) -> Task:
        """Solved once the projected gradient has fallen to `tolerance` times the first."""
        task = Task(lambda x, out: self.fill(x, out, *self.args), self.x0, 0.0, BUDGET, self.bounds)
        task.gtol = tolerance * task.grad_norm(self.x0)
        return task
