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
from .._solver.loop import STALLS, Kept, Loop
from .._solver.methods.lbfgs import LBFGS, InverseHessian, Memory, QuasiNewton
from .._solver.methods.step_norms import StepNorms
from .._solver.parts import Common, Parts, Record
from .._solver.point import Point, Start
from .._solver.precision import precision_of
from .._solver.searches.wolfe import WolfeSearch
from .._solver.stopping.limits import Limits
from .._status import MESSAGES, RANDOM_OBJECTIVE, Status, Stop
from .._types import Array
from .._workspaces.pairs import PairWorkspace
from .._workspaces.probing import prober_for
from .._workspaces.workspace import Saved
from .torch_model import Model

VERSION = 2  # of what `Stepper.memory` returns, which users store
_ON_PURPOSE = (Status.MAXITER, Status.MAXFUN, Status.CALLBACK)  # the ways in which its own options end a step


class StepOptions(NamedTuple):
    """With the names of `torch.optim.LBFGS`."""

    lr: float
    max_iter: float
    max_eval: float
    tolerance_grad: float
    tolerance_change: float
    history_size: int


class _Calls:
    """The workspace's objective. A method of `Stepper` would make a cycle, and keep the pairs after it was dropped."""

    model: Model  # of the step under way
    count = 0  # in that step

    def __call__(self, x: Leaves, out: Leaves) -> Any:
        self.count += 1
        return self.model.evaluate(x, out)


class Taken(NamedTuple):
    """What a step did."""

    iterations: int  # as torch counts them, so with one that got nowhere
    evaluations: int
    fault: str  # of the closure, if that is why it could not move


class Stepper:
    def __init__(self, model: Model, pairs: int, bounds: Any, grid: Grid | None) -> None:
        self._calls = _Calls()
        self._method = LBFGS(pairs=pairs)
        x0 = Leaves(model.parameters.values())
        options = {"jac": "inplace", "method": self._method, "bounds": bounds, "comm": model.spread.comm}
        workspace = prepare(arguments(self._calls, x0, precondition=grid, **options)).workspace
        assert isinstance(workspace, PairWorkspace)
        self._workspace = workspace
        self._memory: Memory | None = None
        self._grid = None if workspace.traits.is_diagonal else repr(grid)

    def step(self, model: Model, options: StepOptions) -> Taken:
        """From where the parameters are now."""
        workspace = self._workspace
        self._calls.model = model
        self._calls.count = 0
        with workspace.layout.backend.activate(), announcing(False), closing(workspace.kernels):
            torch._foreach_copy_(workspace.layout.shaped(workspace.x), model.parameters.values())
            try:
                iterations, fault = self._iterate(options)
                model.parameters.require_unchanged()
                return Taken(iterations, self._calls.count, fault)
            finally:
                del self._calls.model  # its closure mostly refers to the optimiser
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

    def fits(self, memory: dict[str, Any] | None) -> bool:
        """Every rank must ask, since they could not take a step together with the pairs on only some."""
        fits = memory is not None and all(memory.get(name) == value for name, value in self._kind().items())
        answers = self._workspace.ranks.gather(fits)
        if any(answers) and not all(answers):
            lacking = [rank for rank, answer in enumerate(answers) if not answer]
            raise ValueError(
                f"the optimiser's state does not fit the parameters on ranks {lacking}, though it does on the others. "
                "Under FSDP2, each rank must load the state_dict that it saved itself."
            )
        return fits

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

    def _iterate(self, options: StepOptions) -> tuple[int, str]:
        workspace = self._workspace
        calls = self._calls
        start = workspace.restart()
        if not (start.finite and options.lr):
            return 0, ""
        earlier = self._memory

        def build(common: Common, start: Start, _: float | None) -> Parts:
            direction = QuasiNewton(self._method, common, workspace, start, None)
            return Parts(direction, _SearchOnABudget(common, direction, options, lambda: calls.count))

        limits = Limits(max(options.tolerance_grad, 0.0), None, options.max_iter, math.inf, math.inf)
        # With a first step, the loop spends no evaluation on a first length.
        first_step = None if earlier is None else earlier.state.gamma
        precision = precision_of(workspace.layout.real_name)
        loop = Loop(build, first_step, limits, precision, workspace, prober_for(workspace), start)
        if earlier is not None:
            loop.restart(start, None, Kept(earlier, curvature=True))
        try:
            status = workspace.ranks.settle(loop.run([_stopping_on_a_change_below(options.tolerance_change, start.f)]))
        finally:
            self._memory = loop.learnt
        point = loop.point
        has_failed = status not in _ON_PURPOSE and point.grad_norm > options.tolerance_grad
        return point.nit + (has_failed and point.nit < options.max_iter), _fault(loop, status)


def _fault(loop: Loop, status: Status) -> str:
    """A step that has moved at all is left in peace, since a search may well fail at a kink or at the answer."""
    if loop.point.nit or status not in STALLS:
        return ""
    if loop.finds_f_random():
        return RANDOM_OBJECTIVE
    return MESSAGES[status] if status == Status.BAD_GRADIENT else ""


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
