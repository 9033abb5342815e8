"""A `torch.optim.Optimizer`, for trainers that need one. Importing this module imports torch."""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch

from . import _checks
from ._adapters.torch_distributed import UNDECIDED, local_bounds
from ._adapters.torch_model import Model
from ._adapters.torch_steps import VERSION, StepOptions, Stepper
from ._metric.grid import Grid
from ._solver.methods.lbfgs import MOST_PAIRS
from ._vectors.bounds import is_pair

__all__ = ["LBFGS"]

_NO_CLOSURE = (
    "step needs a closure that computes the loss, since its search evaluates it several times. So it cannot run under "
    'a GradScaler, which passes none, as in Lightning\'s precision="16-mixed". Use "bf16-mixed" or float32 instead.'
)
_ONE_LOSS = "Within a step, the closure must compute the same function each time, and return what it backpropagates."


class LBFGS(torch.optim.Optimizer):  # type: ignore[misc]
    """L-BFGS with the arguments of `torch.optim.LBFGS`, and always with a Wolfe search.

    Args:
        params: Tensors, or groups of them. A group may have `"bounds": (lower, upper)`, and no other option of its own.
        lr: The multiple of the quasi-Newton step that each search tries first.
        max_iter, max_eval: The iterations and the evaluations in one `step`; by default 1.25 evaluations for each.
        tolerance_grad, tolerance_change: A step ends on a gradient, or a change in the loss, as small as this.
        history_size: The pairs to keep, from 1 to 256.
        line_search_fn: None or "strong_wolfe", which are the same here.
        replicas: Under `torch.distributed`: True, or their process group, if DDP averages the gradients, else False.
        precondition: `cbbgpu.Grid()`, for parameters that are images, volumes or fields.
    """

    _grid: Grid | None = None  # as in a pickle from before it was an option

    def __init__(
        self,
        params: Any,
        lr: float = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 1e-7,
        tolerance_change: float = 1e-9,
        history_size: int = 100,
        line_search_fn: str | None = None,
        *,
        replicas: Any = None,
        precondition: Grid | None = None,
    ) -> None:
        if line_search_fn not in (None, "strong_wolfe"):
            raise ValueError(f"line_search_fn must be None or 'strong_wolfe'; got {line_search_fn!r}")
        if not isinstance(precondition, Grid | None):
            raise TypeError(f"precondition must be cbbgpu.Grid() or None; got a {type(precondition).__name__}")
        _checks.at_least("max_iter", max_iter, 0)
        max_eval = max_iter * 5 // 4 if max_eval is None else max_eval
        options = StepOptions(lr, max_iter, max_eval, tolerance_grad, tolerance_change, history_size)
        super().__init__(params, {**options._asdict(), "line_search_fn": line_search_fn, "bounds": None})
        self._options()
        self._replicas = replicas
        self._grid = precondition
        self._start_from(None)

    @torch.compiler.disable  # its decisions are Python's, so there is nothing to compile but the closure
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes up to `max_iter` iterations, and returns the closure's first loss. The closure may call `backward`."""
        if closure is None:
            raise TypeError(_NO_CLOSURE)
        _checks.function("closure", closure)
        options = self._options()
        first: list[Any] = []

        def noting_the_first() -> Any:
            loss = closure()
            first[:] = first or [loss]
            return loss

        model = Model(self.param_groups, noting_the_first, False, self._replicas)
        if model.spread.is_undecided:
            raise RuntimeError(UNDECIDED)
        stepper = self._stepper_for(model, options.history_size)
        taken = stepper.step(model, options)
        counts = self.state[self.param_groups[0]["params"][0]]
        counts["n_iter"] = counts.get("n_iter", 0) + taken.iterations
        counts["func_evals"] = counts.get("func_evals", 0) + taken.evaluations
        if taken.fault:
            warnings.warn(f"The step could not move. {taken.fault} {_ONE_LOSS}", RuntimeWarning, stacklevel=2)
        return first[0]

    def state_dict(self) -> dict[str, Any]:
        """torch's entries, and under "memory" a copy of the pairs and of what else was learnt."""
        state = super().state_dict()
        groups = [{name: _without_numpy(value) for name, value in group.items()} for group in state["param_groups"]]
        return {**state, "param_groups": groups, "memory": self._current_memory()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Takes what `state_dict` returned."""
        if "memory" not in state_dict:
            raise ValueError("this state_dict is of another optimiser: cbbgpu.optim.LBFGS cannot go on from it")
        memory = state_dict["memory"]
        if memory is not None and memory["version"] > VERSION:
            raise ValueError(f"this state_dict has format {memory['version']}, which needs a later cbbgpu")
        super().load_state_dict(state_dict)
        self._start_from(memory)

    def __getstate__(self) -> dict[str, Any]:
        live = {"_stepper": None, "_problem": None}
        own = {"_replicas": self._replicas, "_grid": self._grid, "_memory": self._current_memory()}
        return {**super().__getstate__(), **live, **own}

    def _start_from(self, memory: dict[str, Any] | None) -> None:
        self._memory = memory  # which waits for the next step
        self._stepper: Stepper | None = None
        self._problem: Any = None  # what the stepper was made for

    def _current_memory(self) -> dict[str, Any] | None:
        return self._memory if self._stepper is None else self._stepper.memory()

    def _options(self) -> StepOptions:
        first, *others = self.param_groups
        for name in StepOptions._fields:
            if any(group[name] != first[name] for group in others):
                raise ValueError(f"{name} must be the same in all parameter groups, since they take one step together")
        if _checks.whole("history_size", first["history_size"], 1) > MOST_PAIRS:
            raise ValueError(f"history_size must be from 1 to {MOST_PAIRS}; got {first['history_size']}")
        return StepOptions(
            lr=_checks.at_least("lr", first["lr"], 0),
            max_iter=_checks.at_least("max_iter", first["max_iter"], 0),
            max_eval=_checks.at_least("max_eval", first["max_eval"], 0),
            tolerance_grad=_checks.at_least("tolerance_grad", first["tolerance_grad"], -math.inf),
            tolerance_change=_checks.at_least("tolerance_change", first["tolerance_change"], -math.inf),
            history_size=int(first["history_size"]),
        )

    def _stepper_for(self, model: Model, pairs: int) -> Stepper:
        """A new one if the tensors or their bounds have changed. It keeps what was learnt, where that still fits."""
        of_tensor = {id(tensor): _bounds_of(group) for group in self.param_groups for tensor in group["params"]}
        variables = model.parameters.variables
        bounds = [of_tensor[id(tensor)] for tensor in variables]
        kinds = [(tensor.shape, tensor.dtype, tensor.device) for tensor in variables]
        problem = pairs, kinds, [_identity(side) for pair in bounds for side in pair]
        if self._stepper is None or problem != self._problem:
            self._start_from(self._current_memory())
            has_bounds = any(side is not None for pair in bounds for side in pair)
            by_index = local_bounds(dict(enumerate(bounds)), variables) if has_bounds else None
            stepper = Stepper(model, pairs, by_index, self._grid)
            if stepper.fits(self._memory) and self._memory is not None:
                stepper.recall(self._memory)
            self._memory = None
            self._stepper = stepper
            self._problem = problem
            self._bounds = bounds  # so that no other object can take the id of one
        return self._stepper


def _bounds_of(group: dict[str, Any]) -> tuple[Any, Any]:
    bounds = (None, None) if group["bounds"] is None else group["bounds"]
    if not (is_pair(bounds) and all(side is None or hasattr(side, "__float__") for side in bounds)):
        raise TypeError(f"a group's bounds must be (lower, upper), each None, a number or a tensor; got {bounds!r}")
    return bounds[0], bounds[1]


def _without_numpy(option: Any) -> Any:
    """A `weights_only` load refuses NumPy's types, and a bound is often one, such as `np.log(10)`."""
    if isinstance(option, np.generic):
        return option.item()
    if isinstance(option, np.ndarray):
        return torch.from_numpy(option.copy())
    return type(option)(map(_without_numpy, option)) if type(option) in (list, tuple) else option


def _identity(side: Any) -> Hashable:
    if isinstance(side, torch.Tensor):
        return id(side), None if side.is_inference() else side._version
    return (side.shape, side.tobytes()) if hasattr(side, "tobytes") else side
