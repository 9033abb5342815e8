"""The solver as a custom method for `scipy.optimize.minimize`."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .._constraints.reading import as_list
from .._minimize.front import minimize
from .._status import Status
from .._types import Array
from .scipy_calls import Calls, adapt_callback, as_sides, backend_for, known_options, known_to_shgo_as, warn_of_hessians
from .scipy_constraints import adapted, lacks_a_derivative

OPTIONS = set(inspect.signature(minimize).parameters) - {
    "fun",
    "x0",
    "args",
    "jac",
    "has_aux",
    "bounds",
    "constraints",
    "callback",
    "comm",
    "ftol",  # SciPy's means a small change in f, and callers such as shgo pass it of their own accord
}
# L-BFGS-B's codes, which existing programs test for. Any other failure is 2.
CODES = {Status.CONVERGED: 0, Status.MAXITER: 1, Status.MAXFUN: 1, Status.MAX_TIME: 1, Status.CALLBACK: 99}


@known_to_shgo_as("slsqp")
def scipy_method(
    fun: Callable[..., Any],
    x0: Array,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`. Its `options` are the keywords of `cbbgpu.minimize`.

    `tol` sets `gtol`, and `disp` sets `progress`. As under L-BFGS-B, the functions get their own copy of x, and the
    result holds NumPy arrays. SciPy's central differences stand in for any derivative that is not given. For
    L-BFGS-B's own options and stopping tests, see `scipy_lbfgsb`.
    """
    from scipy.optimize import OptimizeResult

    warn_of_hessians(hess, hessp)
    # Forward differences are too coarse to confirm the default tolerance.
    steps = {"abs_step": options.pop("eps", None), "rel_step": options.pop("finite_diff_rel_step", None)}
    options.setdefault("progress", bool(options.pop("disp", False)))
    options.setdefault("gtol", tol)
    options = known_options(options, OPTIONS)
    bounds = as_sides(bounds)
    differences = {"method": "3-point", **steps}
    calls = Calls(fun, jac, np.size(x0), bounds, differences)
    calls.warn_if_costly()
    constraints = as_list(constraints)
    uses_differences = calls.uses_differences or any(map(lacks_a_derivative, constraints))
    options["backend"] = backend_for(options.get("backend"), uses_differences)
    if options.get("maxiter") is not None:
        options["maxiter"] = _rounded_up("maxiter", options["maxiter"])
    if options.get("maxfun") not in (None, math.inf):  # as in SciPy, it counts every call of fun
        options["maxfun"] = max(1, _checks.at_least("maxfun", options["maxfun"], 0) // calls.cost)

    result = minimize(
        calls,
        np.asarray(x0, np.float64) if uses_differences else x0,
        args,
        jac=True,
        bounds=bounds,
        constraints=[adapted(each, bounds, differences) for each in constraints],
        callback=None if callback is None else adapt_callback(callback),
        **options,
    ).to_numpy()
    fields = ("x", "fun", "jac", "success", "message", "nit", "njev", "grad_norm", "backend", "kernels")
    optional = ("history", "violation", "multipliers")
    return OptimizeResult(
        {name: getattr(result, name) for name in fields},
        status=CODES.get(result.status, 2),
        nfev=calls.count if calls.uses_differences else result.nfev,
        **{name: value for name in optional if (value := getattr(result, name)) is not None},
    )


def _rounded_up(name: str, value: Any) -> float:
    return float(np.ceil(_checks.at_least(name, value, 0)))
