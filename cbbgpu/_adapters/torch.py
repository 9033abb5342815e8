"""`fit`: the solver on a torch model's parameters, in place."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from .. import _checks
from .._backends.base import with_aux
from .._minimize import arguments
from .._prepare import solve
from .._result import Result
from .._run import Run
from .._types import Array
from .._vectors.nested import Leaves


def fit(parameters: Iterable[Any], closure: Callable[[], Any], **options: Any) -> Result:
    """Minimises `closure()` over torch parameters, and leaves them at the result's point.

    Args:
        parameters: Tensors, as from `model.parameters()`. Those that do not require grad, or that the loss does not
            use, stay as they are, and one that appears twice counts once.
        closure: Returns the loss over all the data, the same each time: no minibatches and no dropout. It may call
            `backward` itself, as one written for `torch.optim.LBFGS` does.
        **options: Those of `minimize`, but for `args`, `jac` and `backend`. `method` is "lbfgs" by default. Give a
            network a budget such as `maxiter`: its gradient may never pass the default test.

    `result.x` and `result.jac` are tuples, with a tensor for each parameter that was trained. After an exception the
    parameters hold the last accepted point. Their `.grad` is left as it was.
    """
    _checks.function("closure", closure)
    if refused := {"args", "jac", "backend"} & set(options):
        raise TypeError(f"fit takes no {', '.join(sorted(refused))}: the closure and the parameters decide that")
    model = _Model(parameters, closure, bool(options.get("has_aux")))
    runs: list[Run] = []
    try:
        given = arguments(model.evaluate, model.start, jac="inplace", **{"method": "lbfgs", **options})
        if given.callback is not None:
            _checks.function("callback", given.callback)
            given.callback = model.at_each_point(given.callback)
        return solve(given, runs.append)
    finally:
        model.restore_gradients()
        for run in runs:
            model.move_to(run.workspace.layout.shaped(run.workspace.x))


class _Model:
    def __init__(self, parameters: Any, closure: Callable[[], Any], has_aux: bool) -> None:
        self._closure, self._has_aux = closure, has_aux
        tied: dict[Any, dict[int, Array]] = {}  # distinct tensors may share their memory, too
        for tensor in _tensors(parameters):
            if tensor.requires_grad:
                if not tensor.is_leaf:
                    raise ValueError("fit cannot move a tensor that is computed from others: pass those instead")
                place = (tensor.data_ptr(), tensor.shape, tensor.stride()) if tensor.numel() else id(tensor)
                tied.setdefault(place, {})[id(tensor)] = tensor
        if not tied:
            raise ValueError("fit needs at least one parameter that requires grad; got none")
        self._groups = [list(group.values()) for group in tied.values()]
        self._all = [tensor for group in self._groups for tensor in group]
        self._old_gradients = [tensor.grad for tensor in self._all]
        self.start = Leaves(group[0].detach() for group in self._groups)

    def move_to(self, x: Iterable[Array]) -> None:
        import torch

        with torch.no_grad():
            for group, values in zip(self._groups, x, strict=True):
                group[0].copy_(values)

    def at_each_point(self, callback: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """A callback may use the model, and must find it at the accepted point."""

        def at_point(state: Any) -> None:
            self.move_to(state.x)
            callback(state)

        return at_point

    def restore_gradients(self) -> None:
        for tensor, gradient in zip(self._all, self._old_gradients, strict=True):
            tensor.grad = gradient

    def evaluate(self, x: Leaves, out: Leaves) -> Any:
        import torch

        from .._backends.torch import detached

        self.move_to(x)
        for tensor in self._all:
            tensor.grad = None
        with torch.enable_grad():
            loss, aux = with_aux(self._closure()) if self._has_aux else (self._closure(), None)
        if all(tensor.grad is None for tensor in self._all):
            self._differentiate(loss)
        for group, target in zip(self._groups, out, strict=True):
            target.zero_()
            for tensor in group:
                if tensor.grad is not None:
                    target.add_(tensor.grad.detach())
        return (detached(loss), detached(aux)) if self._has_aux else detached(loss)

    def _differentiate(self, loss: Any) -> None:
        import torch

        if not isinstance(loss, torch.Tensor | float) or torch.as_tensor(loss).numel() != 1:
            raise TypeError(f"closure must return the loss, as a scalar tensor; got {getattr(loss, 'shape', loss)!r}")
        if isinstance(loss, torch.Tensor) and loss.requires_grad:
            loss.backward(inputs=self._all)
        if all(tensor.grad is None for tensor in self._all) and torch.as_tensor(loss).isfinite():
            raise ValueError(
                "the loss does not depend on the parameters: compute it from them with no detach or no_grad"
            )


def _tensors(parameters: Any) -> Iterator[Array]:
    """Also from named parameters, and from an optimiser's groups."""
    import torch

    if isinstance(parameters, torch.Tensor):
        yield parameters
    elif isinstance(parameters, torch.nn.Module):
        yield from parameters.parameters()
    elif isinstance(parameters, Mapping):
        yield from _tensors(parameters["params"] if "params" in parameters else list(parameters.values()))
    elif isinstance(parameters, tuple) and len(parameters) == 2 and isinstance(parameters[0], str):
        yield from _tensors(parameters[1])
    elif isinstance(parameters, Iterable) and not isinstance(parameters, str):
        for item in parameters:
            yield from _tensors(item)
    else:
        raise TypeError(
            f"parameters must be torch tensors, as from model.parameters(); got {type(parameters).__name__}"
        )
