"""The solver as a custom method for `scipy.optimize.minimize`."""

import inspect
import math
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from .. import _checks
from .._backends import choose_backend, refuse_mask, to_numpy
from .._minimize import minimize
from .._result import Iterate
from .._status import Status
from .._types import Array

_OPTIONS = set(inspect.signature(minimize).parameters) - {"fun", "x0", "args", "jac", "bounds", "callback", "comm"}
# L-BFGS-B's codes, which existing programs test for. Any other failure is 2.
_CODES = {Status.CONVERGED: 0, Status.MAXITER: 1, Status.MAXFUN: 1, Status.MAX_TIME: 1, Status.CALLBACK: 99}
_MANY_DIFFERENCES = 1000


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
    result holds NumPy arrays. With no gradient, SciPy's central differences stand in for one.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints is not None and not (isinstance(constraints, list | tuple) and not constraints):
        raise ValueError("cbbgpu.scipy_method does not support constraints, only bounds; try SLSQP or trust-constr")
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            warnings.warn(f"Method cbbgpu does not use Hessian information ({name}).", RuntimeWarning, stacklevel=3)
    steps = {"abs_step": options.pop("eps", None), "rel_step": options.pop("finite_diff_rel_step", None)}
    options.setdefault("progress", bool(options.pop("disp", False)))
    options.setdefault("gtol", tol)
    if unknown := [name for name in options if name not in _OPTIONS]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    options = {name: value for name, value in options.items() if name in _OPTIONS}
    bounds = _as_sides(bounds)

    differences = None
    if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True, which would pull x to the host
        fun, jac = fun.fun, True  # type: ignore[attr-defined]
    elif jac is None or jac is False:
        x0 = np.asarray(x0, np.float64)
        fun = differences = _Differences(fun, x0.size, bounds, steps)
        jac = True
        differences.adjust(options)

    result = minimize(
        _with_own_x(fun),
        x0,
        args,
        jac=_with_own_x(jac) if callable(jac) else jac,
        bounds=bounds,
        callback=None if callback is None else _adapt_callback(callback),
        **options,
    ).to_numpy()
    fields = ("x", "fun", "jac", "success", "message", "nit", "njev", "grad_norm", "backend", "kernels")
    return OptimizeResult(
        {name: getattr(result, name) for name in fields},
        status=_CODES.get(result.status, 2),
        nfev=result.nfev if differences is None else differences.calls,
        **({} if result.history is None else {"history": result.history}),
    )


def _with_own_x(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *args: function(x.copy(), *args)


def _as_sides(bounds: Any) -> Any:
    """For SciPy a sequence always means (min, max) pairs."""
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    refuse_mask("bounds", bounds)
    if hasattr(bounds, "__array__"):  # a DataFrame would yield its column labels
        bounds = np.asarray(bounds)
    try:
        pairs = [(-math.inf if low is None else low, math.inf if high is None else high) for low, high in bounds]
        sides = np.array([[np.asarray(side).item() for side in pair] for pair in pairs], np.float64)
    except (TypeError, ValueError):
        raise ValueError("bounds must be a scipy.optimize.Bounds or a sequence of (min, max) pairs") from None
    return SimpleNamespace(lb=sides[:, 0], ub=sides[:, 1]) if pairs else None


def _adapt_callback(callback: Callable[..., Any]) -> Callable[[Iterate], Any]:
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # a builtin such as list.append may have no signature
        wants_result = False

    def adapted(state: Iterate) -> None:
        x = to_numpy(state.x).copy()
        if wants_result:
            callback(intermediate_result=OptimizeResult(x=x, fun=state.fun, nit=state.nit, grad_norm=state.grad_norm))
        else:
            callback(x)

    return adapted


class _Differences:
    """(f, g) from f alone. Forward differences are too coarse to confirm the default tolerance."""

    def __init__(self, fun: Callable[..., Any], size: int, bounds: Any, steps: dict[str, Any]) -> None:
        self._fun, self._size, self._bounds, self._steps = fun, size, bounds, steps
        self.calls = 0

    def adjust(self, options: dict[str, Any]) -> None:
        """Fits the options to this gradient: as in SciPy, maxfun counts every call of fun."""
        cost = 2 * self._size + 1
        if options.get("backend") == "auto":
            options["backend"] = None
        if choose_backend(options.get("backend"), None).name != "numpy":
            raise ValueError("finite differences run on NumPy only: pass jac to use another backend")
        if options.get("maxfun") not in (None, math.inf):
            name = f"maxfun, when a gradient by finite differences takes {cost} calls,"
            options["maxfun"] = _checks.whole(name, options["maxfun"], cost) // cost
        if self._size >= _MANY_DIFFERENCES:
            message = f"With no jac, each gradient takes {cost:,} calls of fun for finite differences. Pass jac."
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    def __call__(self, x: Array, *args: Any) -> tuple[Any, Array]:
        # The public approx_fprime knows nothing of bounds.
        from scipy.optimize._numdiff import approx_derivative

        def counted(x: Array) -> Any:
            self.calls += 1
            return self._fun(x.copy(), *args)

        f = counted(x)
        if np.size(f) != 1 or f is None or not np.isfinite(f):
            return f, None
        sides = (-math.inf, math.inf) if self._bounds is None else (self._bounds.lb, self._bounds.ub)
        lower, upper = (np.broadcast_to(side, x.shape) for side in sides)
        with np.errstate(invalid="ignore", divide="ignore"):
            g = approx_derivative(counted, x, "3-point", f0=np.ravel(f), bounds=(lower, upper), **self._steps)
        return f, np.where(lower == upper, 0.0, g)
