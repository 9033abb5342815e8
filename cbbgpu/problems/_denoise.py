"""Denoising by smoothed total variation."""

import numpy as np
from array_api_compat import array_namespace

from .. import _checks
from .._backends import to_numpy
from .._types import Array, DType
from ._problem import Problem, grid_shape, real_dtype, total
from ._stencils import backward, forward


def denoise(image: Array | int, *, weight: float = 0.1, smoothing: float = 0.01, dtype: DType = "float64") -> Problem:
    """|u - image|^2 / 2 + weight * sum(sqrt(|grad u|^2 + smoothing^2)), from u = image.

    `image` is (rows, columns), or (planes, rows, columns) for planes treated apart; the defaults suit values from
    0 to 1. A number n in its place gives a seeded noisy pattern of about n pixels.
    """
    dtype = real_dtype(dtype)
    weight = _checks.between("weight", weight, 0)
    smoothing = _checks.between("smoothing", smoothing, 0)
    image = to_numpy(image)
    noisy = _pattern(*grid_shape(image.item()), dtype) if image.ndim == 0 else np.array(image, dtype, order="C")
    if noisy.ndim not in (2, 3) or noisy.size == 0:
        raise ValueError(f"image must have shape (rows, columns) or (planes, rows, columns); got {noisy.shape}")
    return Problem("denoise", _objective, noisy, (noisy, weight, smoothing))


def _pattern(rows: int, columns: int, dtype: DType) -> Array:
    down = np.linspace(-1, 1, rows, dtype=dtype)[:, None]
    across = np.linspace(-1, 1, columns, dtype=dtype)
    image = 0.1 * np.random.default_rng(0).standard_normal((rows, columns), np.float32).astype(dtype, copy=False)
    image += 0.3 + 0.2 * across
    image[down * down + across * across < 0.4] += 0.4
    return image


def _objective(u: Array, noisy: Array, weight: float, smoothing: float) -> tuple[Array, Array]:
    xp = array_namespace(u)
    down = forward(xp, u, -2)
    across = forward(xp, u, -1)
    length = xp.sqrt(down * down + across * across + smoothing * smoothing)
    scale = weight / length
    residual = u - noisy
    g = residual - backward(xp, scale * down, -2) - backward(xp, scale * across, -1)
    return total(0.5 * residual * residual + weight * length), g
