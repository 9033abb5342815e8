"""One L-BFGS solve, taken a few iterations at a time. Between them, the objective and x may change."""

import json
import math
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import torch

from .._checkpoint import file, names
from .._kernels.notice import announcing
from .._metric.grid import Grid
from .._minimize.front import arguments
from .._minimize.prepare import prepare
from .._nests.layout import Leaves
from .._solver.loop import Kept, Loop
from .._solver.methods.lbfgs import LBFGS, InverseHessian, Memory, QuasiNewton
from .._solver.methods.step_norms import StepNorms
from .._solver.parts import Common, Parts, Record
from .._solver.point import Point, Start
from .._solver.precision import precision_of
from .._solver.searches.wolfe import WolfeSearch
from .._solver.stopping.limits import Limits
from .._status import Status, Stop
from .._types import Array
from .._workspaces.pairs import PairWorkspace
from .._workspaces.probing import prober_for
from .._workspaces.workspace import Saved
from .torch_model import Model

VERSION = 2  # of what `Stepper.memory` returns, which users store


class StepOptions(NamedTuple):
    """With the names of `torch.optim.LBFGS`."""

    lr: float
    max_iter: int
    max_eval: int
    tolerance_grad: float
    tolerance_change: float
    history_size: int


class Stepper:
    def __init__(self, model: Model, pairs: int, bounds: Any, grid: Grid | None) -> None:
        self._model = model
        self._method = LBFGS(pairs=pairs)
        x0 = Leaves(model.parameters.values())
        options = {"jac": "inplace", "method": self._method, "bounds": bounds, "comm": model.spread.comm}
        workspace = prepare(arguments(self._evaluate, x0, precondition=grid, **options)).workspace
        assert isinstance(workspace, PairWorkspace)
        self._workspace = workspace
        self._memory: Memory | None = None
        self._grid = None if workspace.traits.is_diagonal else repr(grid)
        self.evaluations = 0  # in the latest step

    def step(self, model: Model, options: StepOptions) -> int:
        """From where the parameters are now. Returns the number of iterations."""
        workspace = self._workspace
        self._model = model
        self.evaluations = 0
        with workspace.layout.backend.activate(), announcing(False), closing(workspace.kernels):
            torch._foreach_copy_(workspace.layout.shaped(workspace.x), model.parameters.values())
            try:
                iterations = self._iterate(options)
                model.parameters.require_unchanged()
                return iterations
            finally:
                model.move_to(workspace.layout.shaped(workspace.x))

    def memory(self) -> dict[str, Any] | None:
        """The pairs and the metric, in the types that a `weights_only` load takes."""
        if self._memory is None:
            return None
        scalars = json.dumps(names.to_state(self._records(self._memory)), default=lambda array: array.tolist())
        vectors = self._workspace.stored() | self._workspace.metric.stored()
        return {
            "version": VERSION,
            "names": file.VERSION,  # the scalars are named as in a checkpoint of this version
            **self._kind(),
            "scalars": json.loads(scalars),
            "vectors": {name: vector.clone() for name, vector in vectors.items() if name != "x"},
        }

    def fits(self, memory: dict[str, Any]) -> bool:
        return all(memory.get(name) == value for name, value in self._kind().items())

    def recall(self, memory: dict[str, Any]) -> None:
        vectors = memory["vectors"]

        def fill(name: str, out: Array) -> Array:
            return out if name == "x" else out.copy_(vectors[name])

        self._workspace.load(Saved(fill, list(vectors)))
        pairs = self._method.pairs
        norms = None if self._workspace.traits.is_diagonal else StepNorms.empty(pairs)
        self._memory = Memory(InverseHessian.empty(pairs, gamma=0.0, q_scale=1.0), norms)
        names.from_state(self._records(self._memory), memory["scalars"], memory["names"])
        self._workspace.metric.load(fill, list(vectors))

    def _records(self, memory: Memory) -> list[Record]:
        return [memory.state, *filter(None, [memory.norms]), *self._workspace.metric.records]

    def _kind(self) -> dict[str, Any]:
        layout = self._workspace.layout
        shapes = [shape for _, shape in layout.nest or ()]
        return {"shapes": shapes, "is_complex": layout.is_complex, "pairs": self._method.pairs, "grid": self._grid}

    def _evaluate(self, x: Leaves, out: Leaves) -> Any:
        self.evaluations += 1
        return self._model.evaluate(x, out)

    def _iterate(self, options: StepOptions) -> int:
        workspace = self._workspace
        start = workspace.restart()
        if not (start.finite and options.lr):
            return 0
        earlier = self._memory

        def build(common: Common, start: Start, _: float | None) -> Parts:
            direction = QuasiNewton(self._method, common, workspace, start, None)
            return Parts(direction, _SearchOnABudget(common, direction, options, lambda: self.evaluations))

        limits = Limits(options.tolerance_grad, None, options.max_iter, math.inf, math.inf)
        first_step = (
            None if earlier is None else earlier.state.gamma
        )  # which spares the loop its look for a first length
        precision = precision_of(workspace.layout.real_name)
        loop = Loop(build, first_step, limits, precision, workspace, prober_for(workspace), start)
        if earlier is not None:
            loop.restart(start, None, Kept(earlier, curvature=True))
        try:
            workspace.ranks.settle(loop.run([_stopping_on_a_change_below(options.tolerance_change, start.f)]))
        finally:
            self._memory = loop.learnt
        return loop.point.nit


class _SearchOnABudget(WolfeSearch):
    """The first search of a step runs to its end, or a small `max_eval` would repeat the same trials for ever."""

    def __init__(self, common: Common, direction: QuasiNewton, options: StepOptions, spent: Callable[[], int]) -> None:
        super().__init__(common, direction, first_t=options.lr)
        self._is_spent: Callable[[], bool] = lambda: common.point.nit > 0 and spent() >= options.max_eval

    def find(self, before_trial: Callable[[], None], tolerance: float) -> float | None:
        def if_there_is_room() -> None:
            if self._is_spent():
                raise Stop(Status.MAXFUN)
            before_trial()

        return super().find(if_there_is_room, tolerance)


def _stopping_on_a_change_below(tolerance: float, f: float) -> Callable[[Point], None]:
    def observe(point: Point) -> None:
        nonlocal f
        if abs(point.f - f) < tolerance:
            raise Stop(Status.CALLBACK)
        f = point.f

    return observe
