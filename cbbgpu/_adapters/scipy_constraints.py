"""Constraints as SciPy's own methods treat them: each function gets its own x, and may come without a derivative."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._constraints.constraint import Constraint
from .._types import Array
from .scipy_calls import by_differences

_KEYS = ("type", "fun", "jac", "args")  # SLSQP ignores any other


def lacks_a_derivative(given: Any) -> bool:
    if isinstance(given, Mapping):
        return given.get("jac") is None
    if isinstance(given, Constraint):
        return given.vjp is None
    return hasattr(given, "jac") and not callable(given.jac)


def adapted(given: Any, bounds: Any, differences: dict[str, Any]) -> Any:
    """`differences` are the arguments of SciPy's `approx_derivative`. What is no constraint is left to be refused."""
    if isinstance(given, Mapping):
        given = {key: _with_its_own_x(given[key]) for key in _KEYS if key in given}
        if lacks_a_derivative(given):
            given["jac"] = _jacobian_of(given.get("fun"), bounds, differences)
    elif isinstance(given, Constraint) and lacks_a_derivative(given):
        jacobian = _jacobian_of(given.fun, bounds, differences)
        given = replace(given, vjp=lambda x, v: np.ravel(v) @ jacobian(x))
    elif hasattr(given, "jac"):
        given = copy.copy(given)
        given.fun = _with_its_own_x(given.fun)
        if lacks_a_derivative(given):
            own = {"method": "cs"} if given.jac == "cs" else {}
            own |= {} if given.finite_diff_rel_step is None else {"rel_step": given.finite_diff_rel_step}
            given.jac = _jacobian_of(given.fun, bounds, differences | own)
        given.jac = _with_its_own_x(given.jac)
    return given


def _with_its_own_x(function: Any) -> Any:
    return (lambda x, *args: function(x.copy(), *args)) if callable(function) else function


def _jacobian_of(fun: Any, bounds: Any, differences: dict[str, Any]) -> Callable[..., Array]:
    def jacobian(x: Array, *args: Any) -> Array:
        def values(z: Array) -> Array:
            return np.ravel(fun(z, *args))

        return by_differences(values, x, bounds, differences | {"f0": values(x)})[0]

    return jacobian
