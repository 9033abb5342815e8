"""Differences along an axis, counted from the end, with no writes in place."""

from typing import Any

from .._types import Array


def _part(u: Array, axis: int, where: slice) -> Array:
    return u[(..., where) + (slice(None),) * (-1 - axis)]


def difference(u: Array, axis: int) -> Array:
    """One shorter than u."""
    return _part(u, axis, slice(1, None)) - _part(u, axis, slice(None, -1))


def padded(xp: Any, u: Array, axis: int) -> Array:
    """u between two zeros."""
    zeros = xp.zeros_like(_part(u, axis, slice(0, 1)))
    return xp.concat([zeros, u, zeros], axis=axis)


def forward(xp: Any, u: Array, axis: int) -> Array:
    """u[i + 1] - u[i], and 0 at the end."""
    return difference(xp.concat([u, _part(u, axis, slice(-1, None))], axis=axis), axis)


def backward(xp: Any, p: Array, axis: int) -> Array:
    """p[i] - p[i - 1], from p[-1] = 0. For p that ends in 0, this is minus the adjoint of `forward`."""
    return difference(xp.concat([xp.zeros_like(_part(p, axis, slice(0, 1))), p], axis=axis), axis)
