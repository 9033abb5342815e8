"""`fit`: the solver on a torch model's parameters, in place."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from .. import _checks
from .._backends import backend_of
from .._checkpoint import saved_settings
from .._minimize.front import arguments
from .._minimize.options import Options
from .._minimize.prepare import solve
from .._minimize.run import Run
from .._nests.layout import Leaves
from .._result import Result
from .._solver.methods import LBFGS

# A network's loss is ill-conditioned in many directions, and a long memory repays its cost.
_PAIRS = range(10, 101)
_PAIR_MEMORY = 1 << 30


def fit(parameters: Iterable[Any], closure: Callable[[], Any], **options: Any) -> Result:
    """Minimises `closure()` over torch parameters, and leaves them at the result's point.

    Args:
        parameters: Tensors, as from `model.parameters()`. Those that do not require grad, or that the loss does not
            use, stay as they are, and one that appears twice counts once.
        closure: Returns the loss over all the data, the same each time: no minibatches and no dropout. It may call
            `backward` itself, as one written for `torch.optim.LBFGS` does. It must not change the parameters.
        **options: Those of `minimize`, but for `args`, `jac` and `backend`. The default method is L-BFGS, with
            as many pairs from 10 to 100 as fit in 1 GiB and in a quarter of the free memory. Give a network a budget
            such as `maxiter`: its gradient may never pass the default test.

    `result.x` and `result.jac` are tuples, with a tensor for each parameter that was trained. After an exception the
    parameters hold the last accepted point. Their `.grad` is left as it was.
    """
    _checks.function("closure", closure)
    if refused := {"args", "jac", "backend"} & set(options):
        raise TypeError(f"fit takes no {', '.join(sorted(refused))}: the closure and the parameters decide that")
    model = _Model(parameters, closure, bool(options.get("has_aux")))
    runs: list[Run] = []
    try:
        x0 = Leaves(model.parameters.values())
        given = arguments(model.evaluate, x0, jac="inplace", **options)
        if "method" not in options:
            given = replace(given, method=_default_method(given))
        if given.callback is not None:
            _checks.function("callback", given.callback)
            given = replace(given, callback=model.at_each_point(given.callback))
        result = solve(given, runs.append)
        model.parameters.require_unchanged()
        return result
    finally:
        model.gradients.restore()
        for run in runs:
            model.parameters.move_to(run.workspace.layout.shaped(run.workspace.x))


def _default_method(given: Options) -> LBFGS:
    if given.resume and (saved := saved_settings(given.checkpoint)).get("pairs") in _PAIRS:
        return LBFGS(pairs=saved["pairs"])
    if given.comm is not None:  # the ranks must agree, whatever their memory
        return LBFGS()
    pair_bytes = 8 * sum(tensor.numel() * (1 + tensor.is_complex()) for tensor in given.x0)
    free = backend_of(given.x0[0]).free_bytes()
    room = _PAIR_MEMORY if free is None else min(_PAIR_MEMORY, free // 4)
    return LBFGS(pairs=min(max(room // max(pair_bytes, 1), _PAIRS[0]), _PAIRS[-1]))


class _Model:
    """The closure as an objective that fills its gradient in place."""

    def __init__(self, parameters: Any, closure: Callable[[], Any], has_aux: bool) -> None:
        from .torch_gradients import Gradients
        from .torch_parameters import Parameters

        self.parameters = Parameters(parameters)
        self.gradients = Gradients(self.parameters.tensors, closure, has_aux)
        self._has_aux = has_aux

    def at_each_point(self, callback: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """A callback may use the model, and must find it at the accepted point."""

        def at_point(state: Any) -> None:
            self.parameters.move_to(state.x)
            callback(state)

        return at_point

    def evaluate(self, x: Leaves, out: Leaves) -> Any:
        self.parameters.move_to(x)
        loss, aux = self.gradients.compute()
        self.parameters.compare_with(x, scratch=out)
        self.parameters.gather_gradients(out)
        return (loss, aux) if self._has_aux else loss
