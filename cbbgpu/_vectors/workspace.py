"""The vectors that every method has: x, g, the trial point and its gradient. They change roles and are never copied."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from .._kernels import Kernels, require_finite
from .._kernels.interface import Pass
from .._measure import Measure, RayPoint
from .._ranks import Team
from .._types import Array
from .bounds import Box, is_confined
from .layout import Layout


class Evaluator(Protocol):
    release: Callable[[Array], None]  # takes back a gradient that is no longer needed

    def evaluate(self, x: Array) -> tuple[Any, Array]:
        """f and the gradient. The gradient may be None when f is not finite."""


class Needs(NamedTuple):
    """What decides how many vectors a workspace holds."""

    method: Any  # its settings
    keep_best: bool
    operator: Callable[[Array], Array] | None  # a callable preconditioner


class Workspace:
    """A family of methods adds its own vectors, its `try_step`, and how a point is measured."""

    keeps_best = False

    def __init__(
        self,
        needs: Needs,
        layout: Layout,
        kernels: Kernels,
        team: Team,
        objective: Evaluator,
        x0: Array,
        box: Box | None,
    ) -> None:
        self.layout, self.kernels, self._team, self._objective, self._box = layout, kernels, team, objective, box
        self.confined = is_confined(layout, box)
        self._bounds = (box.lower, box.upper) if box is not None and box.has_bounds else (None, None)
        self.x = layout.copy_of(x0)
        require_finite(kernels, "x0", self.x)
        self._trial = layout.empty()
        self.g: Array = None
        self._trial_g: Array = None
        self.elapsed = team.elapsed
        self._add_vectors(needs)

    @classmethod
    def demand(cls, needs: Needs, layout: Layout) -> tuple[float, list[str]]:
        """How many vectors of x's size it holds, and the options that would lower that."""
        raise NotImplementedError

    def stored(self) -> dict[str, Array]:
        """The vectors of a checkpoint, by name."""
        return {"x": self.x}

    def load(self, fill: Callable[[str, Array], Array], state: dict[str, Any]) -> None:
        """Replaces those vectors. `fill(name, vector)` overwrites one, or makes it where arrays are immutable."""
        self.x = fill("x", self.x)

    def agree(self) -> None:
        """Settles what depends on the other ranks. All call it together, before anything else."""
        self.confined = all(self._team.gather(self.confined))

    def start(self) -> Any:
        """Evaluates the objective at x, and returns at least `f`, `grad_norm`, and whether they are `finite`."""
        raise NotImplementedError

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        self.x, self._trial = self._trial, self.x
        self.g, self._trial_g = self._trial_g, self.g

    def try_best(self) -> Any:
        raise NotImplementedError("only a workspace that keeps a best point has one")

    def size(self) -> float:
        return self._joined(Kernels.products, lambda: self.kernels.products(self.x, self.x)).u_norm

    def try_descent(self, step: float) -> Sequence[float] | None:
        def work() -> Sequence[float]:
            self._release_trial_gradient()
            self._trial = self._stepped(self.x, self.g, step)
            f, g_new = self._evaluate_trial()
            if self._bounds[0] is not None:
                trial = Measure(*self.kernels.measure_box(f, self.x, self.g, g_new, step, 1.0, *self._bounds, None))
                return [trial.f, trial.ss, trial.sy, trial.yy]
            gg, mixed, new, _ = self.kernels.products(self.g, g_new)
            return [float(f), step * gg * step, step * (gg - mixed), gg - 2 * mixed + new]

        f, *products = self._team.combine(work, 4, 0)
        return products if math.isfinite(f + sum(products)) else None

    def try_multiple(self, factor: float) -> RayPoint:
        def work() -> Sequence[float]:
            self._release_trial_gradient()
            self._trial = self.kernels.step(self.x, self.x, 1.0, self._trial)
            self._trial = z = self._stepped(self._trial, self.x, -factor)
            f, g = self._evaluate_trial()
            _, slope, _, grad_norm = self.kernels.products(g, z)
            if self._bounds[0] is not None:
                grad_norm = Measure(*self.kernels.measure_box(0.0, z, g, g, 0.0, 1.0, *self._bounds, None)).grad_norm
            return [float(f), slope, grad_norm]

        return RayPoint(*self._team.combine(work, 2, 1))

    def round_to_single(self) -> bool:
        def work() -> Sequence[float]:
            self._release_trial_gradient()
            xp, self._trial = self.layout.backend.xp, None
            self._trial = xp.astype(xp.astype(self.x, xp.float32), self.layout.real)
            self._trial = self._stepped(self._trial, self.x, 0.0)
            return [float(bool(xp.any(self._trial != self.x)))]

        return self._team.combine(work, 1, 0)[0] > 0

    def is_same_at_trial(self, f: float) -> bool:
        def work() -> Sequence[float]:
            f_trial, g = self._evaluate_trial()
            return [float(f_trial), float(bool(self.layout.backend.xp.any(g != self.g)))]

        return list(self._team.combine(work, 2, 0)) == [f, 0.0]

    def _stepped(self, x: Array, direction: Array, step: float) -> Array:
        """P(x - step direction), in the trial point's vector."""
        if self._bounds[0] is None:
            return self.kernels.step(x, direction, step, self._trial)
        return self.kernels.step_box(x, direction, step, 1.0, *self._bounds, None, self._trial)

    def _add_vectors(self, needs: Needs) -> None:
        raise NotImplementedError

    def _joined(self, definition: Pass, work: Callable[[], Sequence[float]], capacity: int = 0) -> Any:
        """The totals of a pass, which `work` returns on each rank, joined and by name."""
        sums = definition.carries_f + definition.count_sums(capacity)
        return definition.named(self._team.combine(work, sums, len(definition.norms)))

    def _evaluate_start(self) -> Any:
        """Sets g, and returns f."""
        self.x = self._projected(self.x)
        f, g = self._objective.evaluate(self.x)
        self.g = self.layout.full(math.nan) if g is None else g
        return f

    def _evaluate_trial(self) -> tuple[Any, Array]:
        """f, and a gradient to measure with even where f is not finite."""
        f, self._trial_g = self._objective.evaluate(self._trial)
        return f, self.g if self._trial_g is None else self._trial_g

    def _release_trial_gradient(self) -> None:
        """Before the objective runs, so that a new gradient can take its place."""
        self._objective.release(self._trial_g)
        self._trial_g = None

    def _projected(self, point: Array) -> Array:
        if self._box is None:
            return point
        projected = self.kernels.step_box(point, point, 0.0, 1.0, self._box.lower, self._box.upper, None, self._trial)
        self._trial = point
        return projected
