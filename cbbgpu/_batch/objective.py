"""The caller's functions as one checked (f, g) on a matrix of trial points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .._backends import Backend, computed, describe, is_array
from .._types import Array
from .._vectors.layout import Layout

_JAC_FORMS = "True if fun returns (f, g), a callable that returns g, or None for autodiff of torch and JAX arrays"
_FEWER_ROWS = (
    "fun was given {} of the {} rows, since finished problems are dropped, and a large batch is solved in pieces. Pass "
    "per-problem data in args, where it loses the same rows; or pass drop=False, and no batch_size."
)
_ONE_AXIS = (
    " Only the first axis of x0 counts the problems. If each of these values belongs to a problem of its own, reshape "
    "x0 and the arrays in args to a row for each, of shape {}."
)


class BatchObjective:
    def __init__(self, fun: Callable[..., Any], jac: Any, shared: tuple[Any, ...], layout: Layout) -> None:
        """`layout` is that of the whole of x0."""
        _checks.function("fun", fun)
        self._layout = layout
        self._shared = shared
        self._both = _with_gradient(fun, jac, layout.backend)

    def evaluate(self, z: Array, args: tuple[Any, ...]) -> tuple[Array, Array]:
        """Both are contiguous, in x's dtype, and valid until the next call."""
        backend = self._layout.backend
        rows = z.shape[0]
        (count, *row_shape) = self._layout.shape
        try:
            f, g = backend.lend(self._both, backend.reshape(z, (rows, *row_shape)), (*args, *self._shared))
            return self._checked("f", f, (rows,)), backend.reshape(
                self._checked("the gradient", g, (rows, *row_shape)), z.shape
            )
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            if any(word in str(error) for word in ("shape", "size", "dimension", "broadcast")):
                if rows < count:
                    error.add_note(_FEWER_ROWS.format(rows, count))
                elif len(row_shape) != 1:
                    error.add_note(_how_x0_is_read(self._layout.shape))
            raise

    def _checked(self, what: str, array: Any, shape: tuple[int, ...]) -> Array:
        if what == "f" and (not hasattr(array, "shape") or tuple(array.shape) != shape):
            got = f"shape {tuple(array.shape)}" if hasattr(array, "shape") else describe(array)
            cure = _cure_for_f(tuple(getattr(array, "shape", ())), (*shape, *self._layout.shape[1:]))
            raise ValueError(f"f must have one value for each row, of shape {shape}; got {got}. {cure}")
        return self._layout.with_shape(shape).flatten(array, what)


def _how_x0_is_read(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"x0 is read as {shape[0]} problems of one variable each. For one start for every row, pass x0[None]."
    return (
        f"x0 is read as {shape[0]} problems, each of shape {shape[1:]}. For an image of problems, reshape x0 and the "
        f"arrays in args to a row for each pixel, as in x0.reshape(-1, {shape[-1]})."
    )


def _cure_for_f(f_shape: tuple[int, ...], x_shape: tuple[int, ...]) -> str:
    if len(x_shape) > 2 and len(f_shape) > 1 and f_shape == x_shape[:-1]:
        return _how_x0_is_read(x_shape)
    if f_shape == (x_shape[0], 1):
        return "Return f[:, 0]."
    if len(f_shape) > 1 and f_shape[0] == x_shape[0]:
        cure = "If these are residuals, return the sum of their squares in each row, as in (r * r).sum(axis=1)."
        return cure + _ONE_AXIS.format(x_shape[len(f_shape) :]) * (f_shape == x_shape[: len(f_shape)])
    return "Sum within each row, and not over the rows."


def _with_gradient(fun: Callable[..., Any], jac: Any, backend: Backend) -> Callable[..., tuple[Any, Any]]:
    def as_pair(*args: Any) -> Any:
        returned = fun(*args)
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise TypeError(f"with jac=True, fun must return a pair (f, g); got {describe(returned)}")
        return computed(returned)

    def as_array(*args: Any) -> Any:
        f = fun(*args)
        if not is_array(f):
            raise TypeError(f"with jac=None, fun must return an array with one value for each row; got {describe(f)}")
        return f

    if callable(jac):
        return lambda *args: (fun(*args), jac(*args))
    if jac is True or jac is np.True_:
        return as_pair
    if jac is not None and jac is not False:
        raise ValueError(f"jac must be {_JAC_FORMS}; got {jac!r}")
    differentiated = backend.differentiate_rows(as_array)
    if differentiated is None:
        raise TypeError(f"a gradient is needed, since x is {backend.description}: jac must be {_JAC_FORMS}")
    return differentiated
