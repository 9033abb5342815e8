"""`minimize`: checks the arguments, places the data, builds the parts and runs the loop."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict
from typing import Any

from . import _checks
from ._backends import choose_backend, move
from ._checkpoint import Checkpoints
from ._kernels import KERNEL_CHOICES
from ._objective import Objective
from ._ranks import make_team, require_agreement
from ._result import Iterate, Result
from ._run import Run
from ._solver.limits import Limits
from ._solver.methods import Method, choose_method
from ._types import Array
from ._vectors.bounds import make_box
from ._vectors.families import WORKSPACES
from ._vectors.layout import Layout, as_numeric_array
from ._vectors.memory import Demand
from ._vectors.preconditioner import as_matvec
from ._vectors.workspace import Needs


def minimize(
    fun: Callable[..., Any],
    x0: Array,
    args: Any = (),
    *,
    jac: bool | str | Callable[..., Any] | None = None,
    method: str | Method = "acbb",
    backend: str | None = None,
    bounds: Any = None,
    precondition: Any = None,
    first_step: float | None = None,
    gtol: float | None = None,
    rtol: float | None = None,
    maxiter: float | None = None,
    maxfun: float | None = None,
    max_time: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    keep_best: bool = True,
    kernels: str = "auto",
    progress: bool = False,
    history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 300.0,
    resume: bool = False,
    comm: Any = None,
) -> Result:
    """Minimises a smooth function, keeping every vector on its device.

    Args:
        fun: The objective. The x that it gets is on loan: valid for that call, and not to be written to.
        x0: The start, of any shape: float32, float64, complex, or integers (which become float64). Never changed.
        args: Passed to `fun` and `jac` after x.
        jac: True if `fun` returns (f, g); a callable `jac(x, *args)`; "inplace" if `fun(x, out, *args)` fills `out`
            and returns f; None for autodiff of torch and JAX arrays.
        method: "acbb" costs least per evaluation, and "lbfgs" needs the fewest. Also "abbmin", "cbb", "bb", "spg", "cg"
            and "prp+", or a settings object such as `LBFGS(pairs=1)`.
        backend: None for where x0 lives, "numpy", "cupy", "cupy:1", or "auto" for a GPU if one works. It moves x0,
            the bounds, the preconditioner and the arrays in `args`, once.
        bounds: A `scipy.optimize.Bounds`, a pair (lower, upper) of scalars, arrays or None, or one pair per variable.
        precondition: The diagonal of an approximate inverse Hessian C, a callable g -> Cg, or an object with `matvec`.
        first_step: The first trial is x0 - first_step times the (preconditioned) gradient. By default it moves x by 1,
            or by half the size of x0 if that is under 0.01 or over 10,000.
        gtol, rtol: Stop when the gradient's sup-norm, without the variables that a bound holds, is at most gtol, or
            rtol times its first value. With neither given, the test adapts to the units of x and f.
        maxiter, maxfun, max_time: Budgets in iterations, evaluations and seconds. With none, 100,000 iterations.
        callback: Called after each accepted step with `nit`, `nfev`, `fun`, `grad_norm`, `step` and `x` as
            attributes of its argument. Raise StopIteration to stop there.
        keep_best: On a budget or a stall, return the lowest accepted point. False saves a BB method a vector.
        kernels: "auto", or "portable" or "fused" to force one.
        progress: Show a progress bar.
        history: Record the scalars of every accepted point in `result.history`.
        checkpoint: A file to save to, every `checkpoint_every` seconds and at a budget or callback stop.
        resume: Go on from `checkpoint` if it exists.
        comm: An mpi4py communicator. x0 is then this rank's block, and `fun` returns this rank's share of f.
    """
    team = make_team(comm)
    with ExitStack() as stack:
        stack.callback(team.close)

        def prepare() -> tuple[Run, dict[str, Any]]:
            settings = choose_method(method)
            first = None if first_step is None else _checks.between("first_step", first_step, 0)
            limits = Limits.checked(gtol, rtol, maxiter, maxfun, max_time)
            kernel_choice = _checks.one_of("kernels", kernels, KERNEL_CHOICES)
            every = _checks.at_least("checkpoint_every", checkpoint_every, 0)
            _check_options(callback, checkpoint, keep_best=keep_best, progress=progress, history=history, resume=resume)
            start = as_numeric_array("x0", x0)
            where = choose_backend(backend, start, args)
            stack.enter_context(where.activate())
            layout = Layout(where, start)
            operator, diagonal = _split_preconditioner(layout, precondition, bounds)
            objective = Objective(fun, jac, args, layout, comm is not None)
            family, needs = WORKSPACES[settings._vectors], Needs(settings, bool(keep_best), operator)
            vectors, remedies = family.demand(needs, layout)
            demand = Demand(layout, vectors, [*remedies, "splitting x over devices with comm="])
            demand.require_room()
            with demand.explained():
                if backend is not None:
                    objective.args = move(objective.args, where)
                box = make_box(layout, bounds, diagonal)
            demand.require_room()  # now that the problem's data has taken its share
            with demand.explained():
                passes = stack.enter_context(closing(layout.kernels(kernel_choice)))
                workspace = family(needs, layout, passes, team, objective, start, box)
            stack.enter_context(demand.annotated())
            checkpoints = None
            if checkpoint is not None:
                flags = {"bounds": bounds is not None, "precondition": precondition is not None}
                checkpoints = Checkpoints(checkpoint, every, resume, team, workspace, settings, **flags)
            shared = {
                "method": settings,
                "first_step": first,
                **asdict(limits),
                "the precision of x0": layout.real_name,
                "keep_best": keep_best,
                "checkpoint_every, and whether there is a checkpoint,": checkpoints and every,
                "resume": resume,
            }
            return Run(settings, first, limits, team, workspace, objective, checkpoints), shared

        run, shared = team.together(prepare)
        require_agreement(team, shared)
        return run.solve(callback, history, progress)


def _check_options(callback: Any, checkpoint: Any, **flags: Any) -> None:
    for name, value in flags.items():
        _checks.flag(name, value)
    if callback is not None:
        _checks.function("callback", callback)
    if flags["resume"] and checkpoint is None:
        raise ValueError("resume=True needs checkpoint=, the file to resume from")


def _split_preconditioner(
    layout: Layout, precondition: Any, bounds: Any
) -> tuple[Callable[[Array], Array] | None, Any]:
    """As a callable and as a diagonal, of which at most one is not None."""
    if hasattr(precondition, "matvec"):
        precondition = as_matvec(layout, "precondition", precondition)
    if not callable(precondition):
        return None, precondition
    if bounds is not None:
        raise ValueError(
            "a callable precondition cannot be combined with bounds: once projected, its step need not descend. "
            "Pass the diagonal as an array."
        )
    return precondition, None
