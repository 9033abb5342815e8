"""Linear maps on square images. Those that an objective applies work on NumPy and CuPy alike."""

import math

import numpy as np
import scipy.sparse
from array_api_compat import array_namespace

from cbbgpu._types import Array


def as_image(x: Array) -> Array:
    return x.reshape(math.isqrt(x.size), -1)


def differences(image: Array) -> tuple[Array, Array]:
    """Forward differences down and across, zero at the far edges."""
    xp = array_namespace(image)
    down = xp.zeros_like(image)
    across = xp.zeros_like(image)
    down[:-1] = image[1:] - image[:-1]
    across[:, :-1] = image[:, 1:] - image[:, :-1]
    return down, across


def differences_adjoint(down: Array, across: Array) -> Array:
    """For a pair that is zero at the far edges, as those of `differences` are."""
    image = -(down + across)
    image[1:] += down[:-1]
    image[:, 1:] += across[:, :-1]
    return image


def gaussian_transfer(side: int, width: float) -> Array:
    """The spectrum of a periodic blur `width` pixels wide. It is real, so the blur is its own adjoint."""
    squared_frequency = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    return np.exp(-2 * (np.pi * width) ** 2 * squared_frequency)


def blur(image: Array, transfer: Array) -> Array:
    fft = array_namespace(image).fft
    return fft.irfftn(transfer * fft.rfftn(image), s=image.shape, axes=(0, 1))


def parallel_beam(side: int, angles: int) -> tuple[Array, Array]:
    """The projector and its transpose, both in CSR. Each pixel is shared between the two nearest detector bins."""
    bins = math.ceil(math.sqrt(2) * side) + 2
    theta = np.pi * (np.arange(angles) + 0.5) / angles
    centres = np.arange(side) - (side - 1) / 2
    position = np.outer(centres, np.sin(theta))[:, None] + np.outer(centres, np.cos(theta)) + (bins - 1) / 2
    below = position.astype(np.int32)
    share = position - below
    ray = below + bins * np.arange(angles, dtype=np.int32)
    weights = np.stack([1 - share, share], axis=-1).ravel()
    rays = np.stack([ray, ray + 1], axis=-1).ravel()
    starts = 2 * angles * np.arange(side**2 + 1, dtype=np.int32)
    backprojector = scipy.sparse.csr_array((weights, rays, starts), shape=(side**2, angles * bins))
    return backprojector.T.tocsr(), backprojector
