"""Quadratic energies of partial differential equations, by finite differences. Each takes a side and a seed."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from cbbgpu._types import Array

from ..workloads.data import photograph
from .field import Field, centres, landscape, least_squares

_identity = scipy.sparse.eye_array
_times = scipy.sparse.diags_array


def _difference(length: int, edges: str) -> Any:
    """Along a line. Beyond a fixed edge the value is 0."""
    if edges == "periodic":
        return _identity(length, k=1) + _identity(length, k=1 - length) - _identity(length)
    every = (_identity(length + 1, length) - _identity(length + 1, length, k=-1)).tocsr()
    return every[{"fixed": slice(None), "free": slice(1, -1), "fixed at the start": slice(-1)}[edges]]


def _product(*along_each_axis: Any) -> Any:
    return reduce(scipy.sparse.kron, along_each_axis).tocsr()


def _slopes(shape: tuple[int, ...], edges: str) -> list[Any]:
    """A matrix for each axis."""
    return [
        _product(*(_difference(n, edges) if other == axis else _identity(n) for other, n in enumerate(shape)))
        for axis in range(len(shape))
    ]


def _conducting(slopes: list[Any], conductivity: Array) -> Any:
    """Each difference takes the mean conductivity of its ends."""
    rows = scipy.sparse.vstack(slopes)
    ends = abs(rows)
    return _times(np.sqrt(ends @ conductivity.ravel() / ends.sum(axis=1))) @ rows


def _load(seed: int, side: int) -> Array:
    return photograph(seed, side) / side**2


def _bending(side: int, edges: str) -> Any:
    """The three second differences of a thin plate."""
    first = _difference(side, edges)
    second = _difference(first.shape[0], edges) @ first
    same = _identity(side)
    return scipy.sparse.vstack([_product(second, same), _product(same, second), math.sqrt(2) * _product(first, first)])


def membrane(side: int, seed: int) -> Field:
    """Held at its edges, under a photograph as its load."""
    return least_squares(scipy.sparse.vstack(_slopes((side, side), "fixed")), 0.0, _load(seed, side))


def free_membrane(side: int, seed: int) -> Field:
    """With free edges, on a bed of weak springs."""
    rows = scipy.sparse.vstack([*_slopes((side, side), "free"), _identity(side**2) / side])
    return least_squares(rows, 0.0, _load(seed, side) - 0.4 / side**2)


def contrast(side: int, seed: int) -> Field:
    """Heat flows to cold edges, past inclusions that conduct a thousand times as well."""
    conductivity = np.where(landscape(seed, side, side) > 0.5, 1000.0, 1.0)
    return least_squares(_conducting(_slopes((side, side), "fixed"), conductivity), 0.0, _load(seed, side))


def periodic_cell(side: int, seed: int) -> Field:
    """The cell problem of homogenisation, for a conductivity that varies a hundredfold."""
    conductivity = 10 ** np.tanh(landscape(seed, side, side))
    rows = _conducting(_slopes((side, side), "periodic"), conductivity)
    mean_slope = np.repeat([1 / side, 0.0], side**2)
    return least_squares(rows, abs(rows).sum(axis=1) / 2 * mean_slope, np.zeros((side, side)))


def anisotropic(side: int, seed: int) -> Field:
    """A membrane that is a hundred times as stiff along one axis."""
    down, across = _slopes((side, side), "fixed")
    return least_squares(scipy.sparse.vstack([10 * down, across]), 0.0, _load(seed, side))


def volume(side: int, seed: int) -> Field:
    """Groundwater in a cube with a quarter of the side, whose permeability varies tenfold. One face is drained."""
    shape = (side // 4,) * 3
    slopes = [_slopes(shape, "fixed at the start")[0], *_slopes(shape, "free")[1:]]
    rows = _conducting(slopes, 3 ** np.tanh(landscape(seed, *shape, features=4)))
    return least_squares(rows, 0.0, landscape(seed + 1, *shape, features=4) / shape[0] ** 2)


def heights_from_slopes(side: int, seed: int) -> Field:
    """A surface from its noisy slopes, which are known only within a ring. f ignores the rest."""
    down, across = centres(side, side)
    is_outside = abs(np.hypot(down - 0.5, across - 0.5) - 0.3) > 0.17
    rows = scipy.sparse.vstack(_slopes((side, side), "free")).tocsr()
    rows = rows[abs(rows) @ is_outside.ravel() == 0]
    noise = np.random.default_rng(seed).normal(0, 1 / side, rows.shape[0])
    return least_squares(rows, rows @ landscape(seed, side, side).ravel() + noise, np.zeros((side, side)))


def elastic_beam(side: int, seed: int) -> Field:
    """Twice as long as it is deep, clamped at one end and bent by its weight. The last axis holds two components."""
    shape = side, side // 2
    along = _difference(shape[0], "fixed at the start")
    across = _difference(shape[1], "free")
    # Each cell's strains, at its four corners.
    corners = [
        (_product(along, (across * sign_across).maximum(0)), _product((along * sign_along).maximum(0), across))
        for sign_along in (1, -1)
        for sign_across in (1, -1)
    ]
    first, second = np.eye(2)[:, None, :]
    rows = []
    for d0, d1 in corners:
        stretches = _product(d0, first), _product(d1, second)
        shear = _product(d1, first) + _product(d0, second)
        rows += [*stretches, shear / math.sqrt(2), stretches[0] + stretches[1]]
    weight = (1 + 0.3 * landscape(seed, *shape)) / side**2
    return least_squares(scipy.sparse.vstack(rows) / 2, 0.0, weight[..., None] * [0.0, 1.0])


def thin_plate(side: int, seed: int) -> Field:
    """A smoothing spline through the heights of 400 scattered points."""
    places = np.ravel_multi_index((side * np.random.default_rng(seed).random((2, 400))).astype(int), (side, side))
    samples = _identity(side**2).tocsr()[places]
    bending = 3e-3 * side * _bending(side, "free")
    data = np.concatenate([np.zeros(bending.shape[0]), samples @ landscape(seed, side, side).ravel()])
    return least_squares(scipy.sparse.vstack([bending, samples]), data, np.zeros((side, side)))


def clamped_plate(side: int, seed: int) -> Field:
    """Under a photograph as its load."""
    return least_squares(side * _bending(side, "fixed"), 0.0, _load(seed, side))
