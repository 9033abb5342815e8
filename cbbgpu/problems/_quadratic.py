"""A diagonal quadratic."""

import numpy as np

from .. import _checks
from .._types import Array, DType
from ._problem import Problem, real_dtype, total


def quadratic(n: int, *, condition: float = 1e3, dtype: DType = "float64") -> Problem:
    """sum(d (x - 1)^2) / 2 from x = 0, with d spaced geometrically from 1 to `condition`."""
    n = _checks.whole("n", n, 1)
    dtype = real_dtype(dtype)
    condition = _checks.between("condition", _checks.at_least("condition", condition, 1), 0, float(np.finfo(dtype).max))
    diagonal = np.geomspace(1, condition, n, dtype=dtype)
    return Problem("quadratic", _objective, np.zeros(n, dtype), (diagonal,), np.broadcast_to(dtype.type(1), n))


def _objective(x: Array, diagonal: Array) -> tuple[Array, Array]:
    error = x - 1
    g = diagonal * error
    return 0.5 * total(g * error), g
