"""What every method's workspace has: the point, the trial point, and the objective between them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .._kernels import Box, Kernels, require_finite
from .._metric.metric import Metric
from .._metric.reading import Preconditioner
from .._ranks import Ranks
from .._solver.loop import Builder
from .._solver.methods import AnyMethod
from .._solver.parts import MetricTraits
from .._solver.point import Start
from .._types import Array
from .._vectors.bounds import BoxFacts
from .._vectors.layout import Layout
from .._vectors.penalty import Prox
from .geometry import Boxed, Geometry, Sparse


class Evaluator(Protocol):
    aux: Any  # the extras of the last evaluation

    @property
    def release(self) -> Callable[[Array], None]:
        """Takes back a gradient that is no longer needed."""

    def evaluate(self, x: Array) -> tuple[Any, Array]:
        """f and the gradient. The gradient may be None when f is not finite."""


class Needs(NamedTuple):
    """What decides how many vectors a workspace holds. It is known before any is made."""

    method: AnyMethod
    keep_best: bool
    preconditioner: Preconditioner
    prox: Prox | None


class Problem(NamedTuple):
    """This rank's part of the problem, on its device."""

    layout: Layout
    kernels: Kernels
    objective: Evaluator
    x0: Array
    box: Box


class Saved(NamedTuple):
    """How to get the vectors of a checkpoint."""

    fill: Callable[[str, Array], Array]  # overwrites a vector with the one of this name, or makes it anew
    names: list[str]


class Workspace:
    """A family of methods adds its own vectors, and its `try_step`. Vectors change roles, and are never copied."""

    keeps_best = False
    measures_by_step = False
    traits: MetricTraits

    def __init__(self, needs: Needs, problem: Problem, facts: BoxFacts, ranks: Ranks) -> None:
        """`facts` are those of all the ranks together."""
        layout, kernels, self.objective, x0, box = problem
        self.layout = layout
        self.ranks = ranks
        self.elapsed = ranks.elapsed
        self.prox = needs.prox
        self.is_confined = facts.is_confined
        self.extent = facts.extent
        self.has_bounds = facts.has_bounds
        self.variables = facts.variables
        # Both are without the preconditioner. `plain` serves the other probes, and projects x0.
        self.kernels = kernels = kernels.bound_to(box._replace(weights=None))
        self.plain = (Geometry if box.lower is None else Boxed if box.l1 is None else Sparse)(kernels)
        self.metric = Metric(layout, kernels, box, needs.preconditioner.operators(layout, kernels))
        self.traits = self.metric.traits
        self.aux: Any = None

        self.x = layout.copy_of(x0)
        self.g: Array = None  # the objective makes the two gradients
        self.z = layout.empty()  # the trial point
        self.g_new: Array = None
        require_finite(kernels, "x0", self.x)

    @classmethod
    def demand(cls, needs: Needs, layout: Layout) -> tuple[float, list[str]]:
        """How many vectors of x's size it holds, and the options that would lower that."""
        raise NotImplementedError

    def builder(self) -> Builder:
        """Gives this workspace to its method. Here the type checker sees that it has what the method asks for."""
        raise NotImplementedError

    def start(self) -> Start:
        """Evaluates the objective at x, and measures it."""
        raise NotImplementedError

    def measure_trial(self, f: Any) -> Start:
        """The same for the trial point, where the objective has just given this f."""
        raise NotImplementedError

    def direction_at_x(self) -> Array:
        """C q, where the metric has an operator and the method holds that anyway. Otherwise None."""
        return None

    def rescale(self, factor: float) -> None:
        raise NotImplementedError("only a workspace that rescales can")

    def try_best(self) -> Start:
        raise NotImplementedError("only a workspace that keeps a best point has one")

    def forget_best(self) -> None:
        """Drops any point that was set aside."""

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        self.x, self.z = self.z, self.x
        self.g, self.g_new = self.g_new, self.g
        self.aux = self.objective.aux

    def move_to(self, x: Array) -> None:
        """Between two runs of the loop. The vector becomes the workspace's own."""
        self.vacate_trial()
        self.x = self.plain.projected(x)

    def move_to_trial(self) -> None:
        """The same, for the trial point."""
        self.x, self.z = self.z, self.x

    def restart(self) -> Start:
        """`start`, once x or the objective has changed."""
        self.forget_best()
        self.vacate_trial()
        return self.start()

    def stored(self) -> dict[str, Array]:
        """The vectors of a checkpoint, by their names in the file."""
        return {"x": self.x}

    def load(self, saved: Saved) -> None:
        self.x = saved.fill("x", self.x)

    def evaluate_start(self) -> Any:
        """Projects x, sets g, and returns f."""
        self.x = self.plain.projected(self.x)
        f, g = self.objective.evaluate(self.x)
        self.g = self.layout.full(math.nan) if g is None else g
        self.aux = self.objective.aux
        return f

    def vacate_trial(self) -> None:
        """Before a new trial point is formed, so that its gradient can take the memory of the last one's."""
        self.objective.release(self.g_new)
        self.g_new = None

    def evaluate_trial(self) -> tuple[Any, Array]:
        """f at z, and a gradient to measure with even where f is not finite."""
        f, self.g_new = self.objective.evaluate(self.z)
        return f, self.g if self.g_new is None else self.g_new
