"""Reads the starts and the bounds of a batch."""

import math
from typing import Any

import numpy as np
from array_api_compat import is_jax_array

from .._backends import Backend, backend_of, describe, is_array, is_traced, place, refuse_mask, to_numpy
from .._nests.structure import children
from .._types import Array
from .._vectors.bounds import describe_empty, is_pair, round_inward
from .._vectors.layout import as_numeric_array, as_variables, dtype_name

_FEW = 256


def read_starts(x0: Any) -> Array:
    if not (is_array(x0) or isinstance(x0, list | tuple)) and children(x0) is not None:
        raise TypeError(
            f"x0 is {describe(x0)}, but minimize_batch takes no nest: join its leaves into one array with a row for "
            "each problem, and split that inside fun"
        )
    x0 = x0 if is_jax_array(x0) else as_variables("x0", x0)
    if dtype_name(x0).startswith("complex"):
        raise TypeError("minimize_batch takes no complex x0: stack its real and imaginary parts along a last axis")
    if x0.ndim == 0 or math.prod(x0.shape[1:]) == 0:
        raise ValueError(f"x0 must have a row of at least one variable for each problem; got shape {tuple(x0.shape)}")
    return x0


def read_bounds(bounds: Any, shape: tuple[int, ...], backend: Backend, real: str) -> tuple[Array, Array]:
    """Each side with a row for each problem, or one for all, and a column for each variable."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    bounds = (None, None) if bounds is None else bounds
    if not is_pair(bounds):
        raise TypeError(
            f"bounds must be a pair (lower, upper), each None or anything that broadcasts to x0; got {describe(bounds)}"
        )
    if (
        shape[1:] == (2,)
        and all(map(is_pair, bounds))
        and list(map(list, zip(*bounds, strict=True))) != list(map(list, bounds))
    ):
        raise ValueError(
            "bounds is ambiguous: with two variables, two pairs could be one for each, or (lower, upper). "
            "Write (lower, upper) as two arrays."
        )
    lower, upper = (_side(value, shape, real, inward) for value, inward in zip(bounds, (1, -1), strict=True))
    if not (is_traced(lower) or is_traced(upper)):
        _check_order(lower, upper, real)
    lower, upper = (side if is_traced(side) else place(side, backend) for side in (lower, upper))
    return lower, upper


@np.errstate(over="ignore", under="ignore")
def _side(value: Any, shape: tuple[int, ...], real: str, inward: int) -> Array:
    name = f"the {'lower' if inward > 0 else 'upper'} side of bounds"
    absent = -inward * math.inf
    refuse_mask(name, value)
    if value is None or (isinstance(value, list | tuple) and any(each is None for each in value)):
        value = absent if value is None else [absent if each is None else each for each in value]
    side = as_numeric_array(name, value)
    if dtype_name(side).startswith("complex"):
        raise TypeError(f"{name} must be real; got {dtype_name(side)}")
    if side.ndim > len(shape) or any(
        have not in (1, want) for have, want in zip(side.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{name} has shape {tuple(side.shape)}, which does not broadcast to x0's shape {shape}")
    rows = side.shape[0] if side.ndim == len(shape) else 1
    if is_traced(side):  # its values cannot be looked at, so neither checked nor rounded inward
        return side.__array_namespace__().broadcast_to(side.astype(real), (rows, *shape[1:])).reshape(rows, -1)
    # Under `jit` JAX would trace the checks, and a GPU would compile a kernel for each, to look at a few scalars.
    if is_jax_array(side) or (rows == 1 and math.prod(side.shape) <= _FEW):
        side = to_numpy(side)
    home = backend_of(side)
    with home.activate():
        side = home.take(side)
        side = round_inward(
            home.xp, side if dtype_name(side) == real else home.xp.astype(side, home.widest_float), real, inward
        )
        return home.xp.reshape(home.xp.broadcast_to(side, (rows, *shape[1:])), (rows, math.prod(shape[1:])))


def _check_order(lower: Array, upper: Array, real: str) -> None:
    """A row's own bound that is NaN, or infinite on the wrong side, came from its data. That row alone will fail."""
    home = backend_of(upper if isinstance(lower, np.ndarray) else lower)
    with home.activate():
        lower, upper = (place(side, home) for side in (lower, upper))
        has_lower = lower < math.inf
        has_upper = upper > -math.inf
        is_invalid = (lower > upper) & has_lower & has_upper
        for has_side in (has_lower, has_upper):
            if has_side.shape[0] == 1:
                is_invalid = is_invalid | ~has_side
        if bool(home.xp.any(is_invalid)):
            row, variable = np.argwhere(to_numpy(is_invalid))[0]
            low, high = (float(to_numpy(side)[min(row, side.shape[0] - 1), variable]) for side in (lower, upper))
            raise ValueError(f"bounds at row {row}, variable {variable} {describe_empty(low, high, real)}")
