"""The form of a workload that can be refined."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from cbbgpu._types import Array


class Field(NamedTuple):
    """`fun(x)` returns f and the gradient, in x0's shape."""

    fun: Callable[[Array], tuple[float, Array]]
    x0: Array
    bounds: tuple[Array, Array] | None = None
    hessian: Any = None  # a sparse matrix, if f is a quadratic with no bounds


def least_squares(matrix: Any, data: Array, force: Array) -> Field:
    """|matrix x - data|² / 2 - force.x, from 0. x has the shape of the force."""
    matrix = matrix.tocsr()
    transpose = matrix.T.tocsr()

    def fun(x: Array) -> tuple[float, Array]:
        residual = matrix @ x.ravel() - data
        f = (residual * residual).sum() / 2 - (force * x).sum()
        return float(f), (transpose @ residual).reshape(x.shape) - force

    return Field(fun, np.zeros(force.shape), hessian=transpose @ matrix)


def centres(*shape: int) -> list[Array]:
    """Of the cells of the unit square or cube: a coordinate for each axis."""
    return list(np.meshgrid(*((np.arange(length) + 0.5) / length for length in shape), indexing="ij"))


def landscape(seed: int, *shape: int, features: int = 8) -> Array:
    """A smooth random function of about unit size, which is the same at any resolution."""
    knots = np.random.default_rng(seed).standard_normal((features,) * len(shape))
    return scipy.ndimage.map_coordinates(knots, [features * axis for axis in centres(*shape)], mode="grid-wrap")
