"""The vectors that every method has: x, g, the trial point and its gradient. They change roles and are never copied."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from .._kernels import Kernels, require_finite
from .._kernels.interface import Pass
from .._ranks import Team
from .._types import Array
from .bounds import Box, extent_of, is_confined
from .geometry import Boxed, Geometry, Sparse
from .layout import Layout
from .penalty import Prox


class Evaluator(Protocol):
    release: Callable[[Array], None]  # takes back a gradient that is no longer needed
    aux: Any  # the extras of the last evaluation

    def evaluate(self, x: Array) -> tuple[Any, Array]:
        """f and the gradient. The gradient may be None when f is not finite."""


class Needs(NamedTuple):
    """What decides how many vectors a workspace holds."""

    method: Any  # its settings
    keep_best: bool
    operator: Callable[[Array], Array] | None  # a callable preconditioner
    prox: Prox | None = None


class Workspace:
    """A family of methods adds its own vectors, its `try_step`, and how a point is measured."""

    keeps_best = False
    measures_by_step = False  # a point's gradient norm comes from the step that led there, and cannot be had again

    def __init__(
        self,
        needs: Needs,
        layout: Layout,
        kernels: Kernels,
        team: Team,
        objective: Evaluator,
        x0: Array,
        box: Box | None,
        l1: Array,
    ) -> None:
        self.layout, self.kernels, self._team, self._objective, self._box = layout, kernels, team, objective, box
        self.confined, self.extent = is_confined(layout, box), extent_of(layout, box)
        self._l1, self._plain = l1, Geometry(kernels)  # with no preconditioner: for probes, and to project
        self._bounds: tuple[Array, Array] = None, None
        if l1 is not None or (box is not None and box.has_bounds):
            self._box = box or Box(-math.inf, math.inf, None)
            self._bounds, unscaled = self._box[:2], self._box._replace(weights=None)
            self._plain = Boxed(kernels, unscaled) if l1 is None else Sparse(kernels, unscaled, l1)
        self.prox = needs.prox
        self.aux: Any = None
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
        confined, extents = zip(*self._team.gather((self.confined, self.extent)), strict=True)
        self.confined, self.extent = all(confined), max(extents)

    def start(self) -> Any:
        """Evaluates the objective at x, and returns at least `f`, `grad_norm`, and whether they are `finite`."""
        raise NotImplementedError

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        self.x, self._trial = self._trial, self.x
        self.g, self._trial_g, self.aux = self._trial_g, self.g, self._objective.aux

    def try_best(self) -> Any:
        raise NotImplementedError("only a workspace that keeps a best point has one")

    def _add_vectors(self, needs: Needs) -> None:
        raise NotImplementedError

    def _joined(self, definition: Pass, work: Callable[[], Sequence[float]], capacity: int = 0) -> Any:
        """The totals of a pass, which `work` returns on each rank, joined and by name."""
        sums = definition.carries_f + definition.count_sums(capacity)
        return definition.named(self._team.combine(work, sums, len(definition.norms)))

    def _evaluate_start(self) -> Any:
        """Sets g, and returns f."""
        self.x = self._plain.entered(self.x)
        f, g = self._objective.evaluate(self.x)
        self.g, self.aux = self.layout.full(math.nan) if g is None else g, self._objective.aux
        return f

    def _evaluate_trial(self) -> tuple[Any, Array]:
        """f, and a gradient to measure with even where f is not finite."""
        f, self._trial_g = self._objective.evaluate(self._trial)
        return f, self.g if self._trial_g is None else self._trial_g

    def _release_trial_gradient(self) -> None:
        """Before the objective runs, so that a new gradient can take its place."""
        self._objective.release(self._trial_g)
        self._trial_g = None
