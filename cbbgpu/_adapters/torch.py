"""`fit`: the solver on a torch model's parameters, in place."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .. import _checks
from .._backends import backend_of
from .._checkpoint import saved_settings
from .._constraints.reading import as_list
from .._minimize.front import arguments
from .._minimize.options import Options
from .._minimize.prepare import solve
from .._minimize.run import Run
from .._nests.layout import Leaves
from .._result import Result
from .._solver.methods import LBFGS

if TYPE_CHECKING:
    from .torch_model import Model

# A network's loss is ill-conditioned in many directions, and a long memory repays its cost.
_PAIRS = range(10, 101)
_PAIR_MEMORY = 1 << 30


def fit(parameters: Iterable[Any], closure: Callable[[], Any], *, replicas: Any = None, **options: Any) -> Result:
    """Minimises `closure()` over torch parameters, and leaves them at the result's point.

    Args:
        parameters: Tensors, as from `model.parameters()`. Those that do not require grad, or that the loss does not
            use, stay as they are, and one that appears twice counts once. It may be the model itself, which shows
            whether it is under DistributedDataParallel; FSDP2 shows in the tensors.
        closure: Returns the loss over all the data, the same each time: no minibatches and no dropout. It may call
            `backward` itself, as one written for `torch.optim.LBFGS` does. It must not change the parameters.
        replicas: For bare parameters under `torch.distributed`: True, or their process group, if DDP averages their
            gradients, and otherwise False.
        **options: Those of `minimize`, but for `args`, `jac`, `backend` and `constraints`.
            The default method is L-BFGS, with as many pairs from 10 to 100 as fit in 1 GiB and in a quarter of the free
            memory. Give a network a budget such as `maxiter`: its gradient may never pass the default test.

    `result.x` and `result.jac` are tuples, with a tensor for each parameter that was trained. After an exception the
    parameters hold the last accepted point. Their `.grad` is left as it was.
    """
    from .torch_distributed import UNDECIDED, local_bounds
    from .torch_model import Model

    _checks.function("closure", closure)
    if refused := {"args", "jac", "backend"} & set(options):
        raise TypeError(f"fit takes no {', '.join(sorted(refused))}: the closure and the parameters decide that")
    if as_list(options.get("constraints")):
        raise TypeError(
            "fit takes no constraints: use cbbgpu.minimize on the parameters, with torch.func.functional_call"
        )
    model = Model(parameters, closure, bool(options.get("has_aux")), replicas)
    if options.get("comm") is None:
        options["comm"] = model.spread.comm
        if model.spread.is_undecided:
            warnings.warn(UNDECIDED, RuntimeWarning, stacklevel=2)
    elif model.spread.comm is not None:
        raise ValueError("leave out comm=: the process group of a DDP or FSDP2 model is found from the model")
    options["bounds"] = local_bounds(options.get("bounds"), model.parameters.variables)
    runs: list[Run] = []
    try:
        x0 = Leaves(model.parameters.values())
        given = arguments(model.evaluate, x0, jac="inplace", **options)
        if "method" not in options:
            given = replace(given, method=_default_method(given, model))
        if given.callback is not None:
            _checks.function("callback", given.callback)
            given = replace(given, callback=model.at_each_point(given.callback))
        result = solve(given, runs.append)
        model.parameters.require_unchanged()
        return result
    finally:
        model.gradients.restore()
        for run in runs:
            model.move_to(run.workspace.layout.shaped(run.workspace.x))


def _default_method(given: Options, model: "Model") -> LBFGS:
    if given.resume and (saved := saved_settings(given.checkpoint)).get("pairs") in _PAIRS:
        return LBFGS(pairs=saved["pairs"])
    if given.comm is not None and model.spread.comm is None:  # the ranks must agree, whatever their blocks
        return LBFGS()
    size = sum(tensor.numel() * (1 + tensor.is_complex()) for tensor in model.parameters.variables)
    pair_bytes = 8 * size // model.spread.shards
    free = backend_of(given.x0[0]).free_bytes() if given.comm is None else None  # and whatever their memory
    room = _PAIR_MEMORY if free is None else min(_PAIR_MEMORY, free // 4)
    return LBFGS(pairs=min(max(room // max(pair_bytes, 1), _PAIRS[0]), _PAIRS[-1]))
