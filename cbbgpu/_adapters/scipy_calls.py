"""SciPy's conventions for objectives, bounds and callbacks, which its methods here share."""

import inspect
import math
import warnings
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from .._backends import choose_backend, is_array, refuse_mask, to_numpy
from .._result import Iterate
from .._types import Array

_MANY_DIFFERENCES = 1000
Method = TypeVar("Method")


def known_to_shgo_as(name: str) -> Callable[[Method], Method]:
    """`shgo` asks a method for its name in lower case, and passes it only the arguments that SciPy's own would take."""

    def named(method: Method) -> Method:
        method.lower = lambda: name  # type: ignore[attr-defined]
        return method

    return named


def warn_of_hessians(hess: Any, hessp: Any) -> None:
    for kind, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            warnings.warn(f"Method cbbgpu does not use Hessian information ({kind}).", RuntimeWarning, stacklevel=4)


def known_options(options: dict[str, Any], known: set[str]) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning

    unknown = [name for name in options if name not in known]
    if unknown and unknown != ["ftol"]:  # shgo passes that of its own accord
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4)
    return {name: value for name, value in options.items() if name in known}


def as_sides(bounds: Any) -> Any:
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


def adapt_callback(callback: Callable[..., Any]) -> Callable[[Iterate], Any]:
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


class Calls:
    """The caller's functions as one that returns (f, g). Each gets its own x, and may return what L-BFGS-B takes."""

    def __init__(self, fun: Callable[..., Any], jac: Any, size: int, bounds: Any, differences: dict[str, Any]) -> None:
        """`differences` are the arguments of SciPy's `approx_derivative`, for when there is no jac."""
        if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True, which would pull x to the host
            fun = fun.fun  # type: ignore[attr-defined]
            jac = True
        self._fun = fun
        self._jac = jac
        self._bounds = bounds
        self._differences = differences
        self.uses_differences = not (jac is True or callable(jac))
        self.cost = 1 + self.uses_differences * size * (2 if differences["method"] == "3-point" else 1)
        self.count = 0  # calls of fun

    def warn_if_costly(self) -> None:
        if self.cost > 2 * _MANY_DIFFERENCES:
            message = f"With no jac, each gradient takes {self.cost:,} calls of fun for finite differences. Pass jac."
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    def __call__(self, x: Array, *args: Any) -> tuple[Any, ...]:
        self.count += 1
        returned = self._fun(x.copy(), *args)
        if self._jac is True:
            if not (isinstance(returned, (tuple, list)) or np.ndim(returned) == 1) or len(returned) < 2:
                return returned  # for the solver to refuse
            return _as_scalar(returned[0]), _as_vector(returned[1], x)
        f = _as_scalar(returned)
        if f is None or (isinstance(f, float) and not math.isfinite(f)):
            return f, None
        return f, self._by_differences(x, f, args) if self.uses_differences else _as_vector(
            self._jac(x.copy(), *args), x
        )

    def _by_differences(self, x: Array, f: Any, args: Any) -> Array:
        scalar = partial(_scalar_of, self._fun, args)
        g, free = by_differences(scalar, x, self._bounds, self._differences | {"f0": np.ravel(f)})
        self.count += (self.cost - 1) // x.size * free
        return g[0]


def by_differences(fun: Callable[[Array], Any], x: Array, bounds: Any, options: dict[str, Any]) -> tuple[Array, int]:
    """The Jacobian, within the bounds, and the number of variables that they leave free. The others' columns are 0.

    `options` are those of SciPy's `approx_derivative`, with the flat values at x as `f0`.
    """
    from scipy.optimize._numdiff import approx_derivative  # the public approx_fprime knows nothing of bounds

    sides = (-math.inf, math.inf) if bounds is None else (bounds.lb, bounds.ub)
    lower, upper = (np.broadcast_to(np.ravel(side), x.shape) for side in sides)
    free = lower < upper
    jacobian = np.zeros((options["f0"].size, x.size), x.dtype)
    if jacobian.size and free.any():
        steps = {name: options[name] for name in ("abs_step", "rel_step") if np.ndim(options[name])}
        options = options | {name: np.broadcast_to(step, x.shape)[free] for name, step in steps.items()}
        jacobian[:, free] = approx_derivative(
            _OfFree(fun, x, free), x[free], bounds=(lower[free], upper[free]), **options
        )
    return jacobian, int(free.sum())


def backend_for(backend: Any, uses_differences: bool) -> Any:
    if not uses_differences:
        return backend
    if backend != "auto" and choose_backend(backend, None).name != "numpy":
        raise ValueError("finite differences run on NumPy only: pass each jac to use another backend")
    return None


class _OfFree:
    """A function of the variables that the bounds do not fix. It is a class so that `workers` can pickle it."""

    def __init__(self, fun: Callable[[Array], Any], x: Array, free: Array) -> None:
        self._fun = fun
        self._x = x
        self._free = free

    def __call__(self, values: Array) -> Any:
        x = self._x.astype(values.dtype)
        x[self._free] = values
        return self._fun(x)


def _scalar_of(fun: Callable[..., Any], args: Any, x: Array) -> Any:
    return _as_scalar(fun(x, *args))


def _as_scalar(f: Any) -> Any:
    if isinstance(f, float) or (is_array(f) and type(f) is not np.ndarray):
        return f
    if isinstance(f, list | tuple | np.ndarray):
        try:
            return np.asarray(f).item()
        except (TypeError, ValueError) as error:
            raise ValueError("The user-provided objective function must return a scalar value.") from error
    return f


def _as_vector(g: Any, x: Array) -> Any:
    if type(g) is np.ndarray and g.shape == x.shape:
        return g
    if isinstance(g, list | tuple | np.matrix):
        g = np.asarray(g)
    return g.reshape(x.shape) if is_array(g) and g.shape != x.shape and math.prod(g.shape) == x.size else g
