"""Reads `constraints=`: our own class and SciPy's three forms, as functions of the solver's flat vectors."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from .. import _checks
from .._backends import describe, is_array, is_sparse, move, place
from .._types import Array
from .._vectors.layout import Layout, as_numeric_array, dtype_name
from .constraint import Constraint

Pullback: TypeAlias = Callable[[Array], Array]  # from v to the flat vector J'v, at one x
_FORMS = "a cbbgpu.Constraint, SciPy's LinearConstraint, NonlinearConstraint or dict, or an iterable of them"
_LIMITS_BY_TYPE = {"eq": (0.0, 0.0), "ineq": (0.0, None)}
# Up to this many values may come from the host, and each row of the Jacobian can be measured by a vjp of its own.
FEW = 32


class Part:
    """One of the constraints given. A subclass says how it is differentiated."""

    may_be_wrong = True  # the derivative is the caller's work
    derivative = "vjp"

    def __init__(self, name: str, layout: Layout, fun: Callable[[Any], Any], lower: Any, upper: Any) -> None:
        self.name = name
        self.lower = lower
        self.upper = upper
        self.shape: tuple[int, ...] | None = None  # of its values, once it has been evaluated
        self._layout = layout
        self._fun = fun

    def values(self, x: Array) -> Array:
        return self._checked(self._layout.lend(self._fun, x))

    def linearised(self, x: Array) -> tuple[Array, Pullback]:
        raise NotImplementedError

    def _checked(self, values: Any) -> Array:
        backend = self._layout.backend
        what = f"the value of {self.name}"
        if not backend.holds(values):
            values = as_numeric_array(what, values)
            if not backend.on_host and math.prod(values.shape) > FEW:
                raise TypeError(f"{what} is {describe(values)}, but x is {backend.description}")
            values = place(values, backend)
        if not dtype_name(values).startswith(("float", "int", "uint")):
            raise TypeError(f"{what} must be real numbers; got {dtype_name(values)}")
        if self.shape not in (None, tuple(values.shape)):
            raise ValueError(f"{what} has shape {tuple(values.shape)}, but had shape {self.shape} before")
        self.shape = tuple(values.shape)
        return values


class _WithVjp(Part):
    def __init__(self, name: str, layout: Layout, given: Constraint) -> None:
        super().__init__(name, layout, given.fun, given.lower, given.upper)
        self._vjp: Any = given.vjp

    def linearised(self, x: Array) -> tuple[Array, Pullback]:
        layout = self._layout
        return self.values(x), lambda v: layout.flatten(layout.lend(self._vjp, x, (v,)), f"the vjp of {self.name}")


class _ByAutodiff(Part):
    may_be_wrong = False

    def __init__(self, name: str, layout: Layout, given: Constraint, cure: str) -> None:
        super().__init__(name, layout, given.fun, given.lower, given.upper)
        self._row, fun = layout.over_arrays(given.fun)
        linearise = layout.backend.linearise(fun)
        if linearise is None:
            raise TypeError(
                f"{name} needs a derivative, since x is {layout.backend.description} and differences would take an "
                f"evaluation for each variable: {cure}"
            )
        self._linearise = linearise

    def linearised(self, x: Array) -> tuple[Array, Pullback]:
        values, pullback = self._row.lend(self._linearise, x)
        return self._checked(values), lambda v: self._row.flatten(pullback(v), f"the gradient of {self.name}")


class _WithJacobian(Part):
    """SciPy's way: a matrix or an operator with a column for each variable."""

    derivative = "jac"

    def __init__(self, name: str, layout: Layout, given: Constraint, jac: Callable[[Any], Any]) -> None:
        if layout.nest is not None or layout.is_complex:
            raise TypeError(f"{name} has a matrix, which needs x0 to be one real array: use cbbgpu.Constraint")
        super().__init__(name, layout, given.fun, given.lower, given.upper)
        self._jac = jac

    def linearised(self, x: Array) -> tuple[Array, Pullback]:
        layout = self._layout
        reshape = layout.backend.reshape

        @cache
        def transposed(rows: int) -> Any:
            matrix = _as_matrix(f"the Jacobian of {self.name}", layout.lend(self._jac, x), layout)
            if matrix.shape[0] != rows:
                raise ValueError(f"the Jacobian of {self.name} has {matrix.shape[0]} rows, for {rows} values")
            return matrix.T

        def pullback(v: Array) -> Array:
            rows = math.prod(v.shape)
            product = layout.backend.product(transposed(rows), reshape(v, (rows,)))
            return layout.as_one_row().flatten(product, f"the product with the Jacobian of {self.name}")

        return self.values(x), pullback


def as_list(constraints: Any) -> list[Any]:
    """It uses up an iterator, so keep the list."""
    if isinstance(constraints, np.ndarray) and constraints.dtype == object:
        return list(constraints.flat)
    if constraints is None:
        return []
    is_several = isinstance(constraints, Iterable) and not isinstance(constraints, str | Mapping)
    return list(constraints) if is_several and not (is_array(constraints) and all(constraints.shape)) else [constraints]


def is_a_constraint(value: Any) -> bool:
    is_scipys = hasattr(value, "lb") and hasattr(value, "ub") and (hasattr(value, "A") or hasattr(value, "fun"))
    return is_scipys or isinstance(value, Constraint | Mapping)


def read_constraints(constraints: Any, layout: Layout, moves: bool) -> list[Part]:
    """With `moves`, the `args` of a dict go to x's backend."""
    given = as_list(constraints)
    if given and layout.backend.shardings:
        raise ValueError("constraints need x on one device. To split it over several, use comm=")
    names = [f"constraints[{index}]" for index in range(len(given))]
    return [read_one(name, each, layout, moves) for name, each in zip(names, given, strict=True)]


def read_one(name: str, given: Any, layout: Layout, moves: bool) -> Part:
    if isinstance(given, Constraint):
        return _WithVjp(name, layout, given) if given.vjp else _ByAutodiff(name, layout, given, "pass vjp=")
    if isinstance(given, Mapping):
        return _read_dict(name, given, layout, moves)
    if not is_a_constraint(given):
        raise TypeError(f"constraints must be {_FORMS}; {name} is {describe(given)}")
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(f"{name} has keep_feasible, but only bounds hold at every point that f is given")
    if hasattr(given, "A"):
        matrix = _as_matrix(f"the matrix of {name}", given.A, layout)
        backend = layout.backend
        product = Constraint(lambda x: backend.product(matrix, backend.reshape(x, (layout.size,))), given.lb, given.ub)
        part = _WithJacobian(name, layout, product, lambda _: matrix)
        part.may_be_wrong = hasattr(matrix, "rmatvec")
        return part
    if not callable(given.jac) and given.jac != "2-point":  # which is also what SciPy stores if there is none
        raise ValueError(f"{name} has jac={given.jac!r}, but differences would take an evaluation for each variable")
    return _with_jac(
        name, layout, Constraint(given.fun, given.lb, given.ub), given.jac if callable(given.jac) else None
    )


def _read_dict(name: str, given: Mapping[str, Any], layout: Layout, moves: bool) -> Part:
    if unknown := set(given) - {"type", "fun", "jac", "args"}:
        raise ValueError(f"{name} has the key {unknown.pop()!r}; a dict takes 'type', 'fun', 'jac' and 'args'")
    limits = _LIMITS_BY_TYPE[_checks.one_of(f"{name}['type']", given.get("type"), _LIMITS_BY_TYPE)]
    args = move(given.get("args", ()), layout.backend) if moves else given.get("args", ())

    def with_args(key: str) -> Callable[[Any], Any]:
        _checks.function(f"{name}[{key!r}]", given.get(key))
        return lambda x: given[key](x, *args)

    jac = None if given.get("jac") is None else with_args("jac")
    return _with_jac(name, layout, Constraint(with_args("fun"), *limits), jac)


def _with_jac(name: str, layout: Layout, given: Constraint, jac: Callable[[Any], Any] | None) -> Part:
    if jac is None:
        return _ByAutodiff(name, layout, given, "give it a callable jac, or use cbbgpu.Constraint with vjp=")
    return _WithJacobian(name, layout, given, jac)


def _as_matrix(what: str, matrix: Any, layout: Layout) -> Any:
    """On x's device, with two axes. An operator stays as it is."""
    backend = layout.backend
    if is_sparse(matrix):
        if backend.library not in ("numpy", "cupy"):
            raise TypeError(f"{what} is sparse, which {backend.description} cannot multiply: use cbbgpu.Constraint")
        matrix = backend.take_sparse(matrix)
    elif not hasattr(matrix, "rmatvec"):
        matrix = place(as_numeric_array(what, matrix), backend)
        if is_array(matrix) and not backend.is_sparse(matrix) and tuple(matrix.shape) in (layout.shape, ()):
            matrix = backend.xp.reshape(matrix, (1, -1))  # one constraint's gradient
        matrix = backend.xp.astype(matrix, layout.real, copy=False)
    if len(matrix.shape) != 2 or matrix.shape[1] != layout.size:
        raise ValueError(f"{what} has shape {tuple(matrix.shape)}, but there are {layout.size} variables")
    return matrix
