"""The extended Rosenbrock function."""

import numpy as np
from array_api_compat import array_namespace

from .. import _checks
from .._types import Array, DType
from ._problem import Problem, real_dtype, total


def rosenbrock(n: int, *, dtype: DType = "float64") -> Problem:
    """The sum of 100 (b - a^2)^2 + (1 - a)^2 over pairs (a, b), from (-1.2, 1). An odd last a has no first term."""
    n = _checks.whole("n", n, 1)
    dtype = real_dtype(dtype)
    x0 = np.ones(n, dtype)
    x0[::2] = -1.2
    return Problem("rosenbrock", _objective, x0, (), np.broadcast_to(dtype.type(1), n))


def _objective(x: Array) -> tuple[Array, Array]:
    xp = array_namespace(x)
    shape = x.shape
    x = xp.reshape(x, (-1,))
    n = x.shape[0]
    if n % 2:
        x = xp.concat([x, x[-1:] * x[-1:]])
    a = x[0::2]
    b = x[1::2]
    valley = b - a * a
    offset = 1 - a
    g = xp.reshape(xp.stack([-400 * a * valley - 2 * offset, 200 * valley], axis=1), (-1,))
    return total(100 * valley * valley + offset * offset), xp.reshape(g[:n], shape)
