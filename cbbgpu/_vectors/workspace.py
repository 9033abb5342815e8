"""The five vectors: x, g, the trial point, its gradient and the best x. They change roles and are never copied."""

import math
import time
from collections.abc import Callable
from typing import Any, Protocol

from .._measure import Measure
from .._types import Array
from .bounds import is_confined
from .geometry import Boxed, Free, Geometry, Preconditioned
from .kernels import Box, Kernels, require_finite
from .layout import Layout


class Evaluator(Protocol):
    def evaluate(self, x: Array) -> tuple[Any, Array]:
        """f and the gradient. The gradient may be None when f is not finite."""

    def release(self, g: Array) -> None:
        """Takes back a gradient that is no longer needed."""


class Workspace:
    def __init__(
        self,
        layout: Layout,
        kernels: Kernels,
        objective: Evaluator,
        x0: Array,
        box: Box | None,
        precondition: Callable[[Array], Array] | None,
        keep_best: bool,
    ) -> None:
        self._started = time.perf_counter()
        self.layout, self.kernels, self._objective, self._box = layout, kernels, objective, box
        self.confined = is_confined(layout, box)
        self._geometry: Geometry = Free(kernels)
        if precondition is not None:
            self._geometry = Preconditioned(kernels, layout, precondition)
        elif box is not None:
            self._geometry = Boxed(kernels, box)

        self.x = layout.copy_of(x0)
        require_finite(kernels, "x0", self.x)
        self._trial = layout.empty()
        self._spare = layout.empty() if keep_best else None
        self.best: Array = None  # set only while the best point is not x
        self.g: Array = None
        self._trial_g: Array = None

    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def load(self, x: Callable[[Array], Array], best: Callable[[Array], Array] | None) -> None:
        """Replaces the points, with functions that fill the vector they are given."""
        self.x = x(self.x)
        if best is not None:
            self.best, self._spare = self._projected(best(self._spare)), None

    def start(self) -> Measure:
        self.x = self._projected(self.x)
        f, g = self._objective.evaluate(self.x)
        self.g = self.layout.full(math.nan) if g is None else g
        point = self._geometry.measure(f, self.x, self.g, self.g, 0.0, 1.0)
        self._geometry.accept()
        return point

    def try_step(self, step: float, t: float) -> Measure:
        self._release_trial_gradient()
        self._trial = self._geometry.step(self.x, self.g, step, t, self._trial)
        f, self._trial_g = self._objective.evaluate(self._trial)
        return self._geometry.measure(f, self.x, self.g, self.g if self._trial_g is None else self._trial_g, step, t)

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        self._geometry.accept()
        self.x, self._trial = self._trial, self.x
        self.g, self._trial_g = self._trial_g, self.g
        if set_aside:
            self.best, self._trial, self._spare = self._trial, self._spare, None
        elif drop_best and self.best is not None:
            self.best, self._spare = None, self.best

    def try_best(self) -> Measure:
        self._release_trial_gradient()
        self._trial, self._spare, self.best = self.best, self._trial, None
        f, self._trial_g = self._objective.evaluate(self._trial)
        g = self.g if self._trial_g is None else self._trial_g
        return self._geometry.measure(f, self._trial, g, g, 0.0, 1.0)

    def _release_trial_gradient(self) -> None:
        """Before the objective runs, so that a new gradient can take its place."""
        self._objective.release(self._trial_g)
        self._trial_g = None

    def _projected(self, point: Array) -> Array:
        if self._box is None:
            return point
        projected = self.kernels.step_box(point, point, 0.0, 1.0, self._box._replace(weights=None), self._trial)
        self._trial = point
        return projected
