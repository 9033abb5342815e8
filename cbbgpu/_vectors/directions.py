"""Pseudo-random vectors, made on the device from a few integers."""

import math

import numpy as np

from .._backends import Backend
from .._types import Array, DType

_PRIME = 10_007  # its square fits in 32 bits


def random_vector(backend: Backend, size: int, dtype: DType, random: np.random.Generator) -> Array:
    """Its entries are uncorrelated, with mean 0 and variance 1. A long one is a short one times many signs."""
    xp = backend.xp
    length = min(size, _PRIME)
    values = math.sqrt(3) * _uniform(backend, length, dtype, random)
    if size == length:
        return values
    signs = xp.sign(_uniform(backend, -(-size // length), dtype, random))
    return backend.flatten(signs[:, None] * values[None, :], dtype)[:size]


def _uniform(backend: Backend, length: int, dtype: DType, random: np.random.Generator) -> Array:
    """Between -1 and 1, and never 0. Any four values of a random cubic, modulo a prime, are independent."""
    xp = backend.xp
    index = xp.arange(length, dtype=xp.int32, device=backend.device) % _PRIME
    first, *others = random.integers(_PRIME, size=4).tolist()
    value = first
    for coefficient in others:
        value = (value * index + coefficient) % _PRIME
    return (xp.astype(value, dtype) + 0.25) * (2 / _PRIME) - 1
