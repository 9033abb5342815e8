"""The energy of a nonlinear elliptic equation."""

import numpy as np
from array_api_compat import array_namespace

from .._types import Array, DType
from ._problem import Problem, grid_shape, real_dtype, total
from ._stencils import difference, padded

# In units of the grid, so that the condition number stays under about 800 at any size.
_REACTION = 0.01


def pde(n: int, *, dtype: DType = "float64") -> Problem:
    """The energy of -laplace(u) + c (u + u^3) = s on a grid of about n points, with u = 0 around it.

    `args` is (s, c). The source s is made from a chosen u, which is therefore the exact minimiser.
    """
    rows, columns = grid_shape(n)
    dtype = real_dtype(dtype)
    down = np.sin(2 * np.pi * np.arange(1, rows + 1) / (rows + 1)) + np.linspace(0, 1, rows)
    across = np.sin(3 * np.pi * np.arange(1, columns + 1) / (columns + 1)) + 0.5
    solution = np.outer(down.astype(dtype), across.astype(dtype))
    source = _objective(solution, 0.0, _REACTION)[1]
    return Problem("pde", _objective, np.zeros_like(solution), (source, _REACTION), solution)


def _objective(u: Array, source: Array, reaction: float) -> tuple[Array, Array]:
    xp = array_namespace(u)
    square = u * u
    f = total(reaction * square * (0.5 + 0.25 * square) - source * u)
    g = reaction * u * (1 + square) - source
    for axis in (-2, -1):
        slope = difference(padded(xp, u, axis), axis)
        f = f + 0.5 * total(slope * slope)
        g = g - difference(slope, axis)
    return f, g
