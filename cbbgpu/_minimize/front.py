"""`minimize`, the front door."""

import inspect
import os
from collections.abc import Callable
from typing import Any

from .._result import Iterate, Result
from .._solver.methods import AnyMethod
from .._types import Array
from .options import Options
from .prepare import solve


def minimize(
    fun: Callable[..., Any],
    x0: Array,
    args: Any = (),
    *,
    jac: bool | str | Callable[..., Any] | None = None,
    has_aux: bool = False,
    method: str | AnyMethod = "acbb",
    backend: str | None = None,
    bounds: Any = None,
    constraints: Any = None,
    penalty: Any = None,
    project: Callable[[Any], Any] | None = None,
    precondition: Any = None,
    first_step: float | None = None,
    gtol: float | None = None,
    rtol: float | None = None,
    ftol: float | None = None,
    ctol: float | None = None,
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
            It may be a nest of dicts, lists and tuples of arrays, or a JAX pytree; x and the gradient then are too.
        args: Passed to `fun` and `jac` after x.
        jac: True if `fun` returns (f, g); a callable `jac(x, *args)`; "inplace" if `fun(x, out, *args)` fills `out`
            and returns f; None for autodiff of torch and JAX arrays.
        has_aux: `fun` returns extras last, as (f, aux) or (f, g, aux). They reach `result.aux` and the callback.
        method: "acbb" costs least per evaluation, and "lbfgs" needs the fewest. Also "abbmin", "cbb", "bb", "spg", "cg"
            and "prp+", or a settings object such as `LBFGS(pairs=1)`.
        backend: None for where x0 lives, "numpy", "cupy", "cupy:1", or "auto" for a GPU if one works. It moves x0,
            the bounds, the preconditioner and the arrays in `args`, once.
        bounds: A `scipy.optimize.Bounds`, a pair (lower, upper) of scalars, arrays or None, or one pair per variable.
        constraints: A `Constraint`, SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of them.
        penalty: Adds a term h(x) that need not be smooth: `L1(weight)`, or an object with `h(x)` and `h.prox(v, step)`.
        project: A callable that returns the nearest point of a closed convex set, in which x is to stay.
        precondition: `Grid()`, for an image, a volume or a field. Or an approximate inverse Hessian C: its diagonal, a
            callable g -> Cg, or an object with `matvec`. For a nest, it may be a nest of any of those.
        first_step: The first trial is x0 - first_step times the (preconditioned) gradient. By default it moves x by 1,
            or by half the size of x0 if that is under 0.01 or over 10,000.
        gtol, rtol: Stop when the gradient's sup-norm, without the variables that a bound holds, is at most gtol, or
            rtol times its first value. With neither given, the test does not depend on the units of x and f.
        ftol: Loosens that default test, to leave f within about this share of its least value: 1e-3 for three digits.
        ctol: The largest violation of a constraint, in its own unit. By default the test depends on no unit.
        maxiter, maxfun, max_time: Budgets in iterations, evaluations and seconds. With none, 100,000 iterations.
        callback: Called after each accepted step with `nit`, `nfev`, `fun`, `grad_norm`, `step`, `x`, `jac` and `aux`
            as attributes of its argument. Raise StopIteration to stop there.
        keep_best: On a budget or a stall, return the lowest accepted point. False saves a BB method a vector.
        kernels: "auto", or "portable" or "fused" to force one.
        progress: Show a progress bar.
        history: Record the scalars of every accepted point in `result.history`.
        checkpoint: A file to save to, every `checkpoint_every` seconds and at a budget or callback stop.
        resume: Go on from `checkpoint` if it exists.
        comm: An mpi4py communicator or a torch.distributed process group. x0 is then this rank's block, and `fun`
            returns this rank's share of f.
    """
    return solve(Options(**locals()))


def arguments(*args: Any, **options: Any) -> Options:
    """Those of `minimize`, with its defaults, for an adapter to pass to `solve`."""
    bound = inspect.signature(minimize).bind(*args, **options)
    bound.apply_defaults()
    return Options(**bound.arguments)
