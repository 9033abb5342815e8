"""Two small moves from the start, which show what a pyramid cannot learn: what f ignores, and what its edges are."""

import math
from typing import Any

import numpy as np

from .._kernels.pyramid.levels import Edge, Leaf, Plan
from .._solver.precision import precision_of
from .._types import Array
from .._vectors.directions import random_vector
from .._vectors.layout import Layout
from .leaves import by_leaf, part_of
from .operator import Site

_RIM = 6  # layers at each end of an axis: two for the edge, two for neither, and two for the step after them
_RAISED = 1.0, 3.0  # how far the two rims move. Across a periodic edge, the second then pulls the first along
_FIRM = 0.3  # an edge holds, or pulls, with this share of the force at the step
_MOSTLY = 0.65  # of an edge. A fixed edge taken for a free one costs less than the reverse
_PERIOD = 1009


def find_unused(layout: Layout, plan: Plan, site: Site) -> Array:
    """1 for each variable whose gradient is 0, and still is after they have all moved. None if there are none."""
    xp = layout.backend.xp
    if not site.is_so_anywhere(lambda: any(bool(xp.any(part_of(xp, site.g, leaf) == 0)) for leaf in plan.leaves)):
        return None
    found = []

    def move() -> Array:
        # Uneven, since a smooth move may leave the gradient as it is.
        moves = layout.repeating(2 + random_vector(layout.backend, _PERIOD, layout.real, np.random.default_rng(0)))
        moves = _kept_where(xp, site.g == 0, moves)
        moves = by_leaf(
            layout, plan, layout.real, lambda leaf: part_of(xp, moves, leaf) * _small_move(layout, leaf, site)
        )
        if site.box.upper is not None:
            one = xp.ones_like(moves[:1])
            moves *= xp.where(site.x == site.box.upper, -one, one)
        return moves

    def read(z: Array, g_new: Array) -> None:
        is_unused = (site.g == 0) & (g_new == 0) & (g_new is not site.g)  # it is g where f was not finite
        if bool(xp.any(is_unused)):
            found.append(xp.astype(is_unused, xp.float32))

    site.try_move(move, read)
    return found[0] if found else None


def find_edges(layout: Layout, plan: Plan, site: Site, unused: Array) -> list[list[list[int]]]:
    """The rim at each end of each axis is raised, and the force at the edge is compared with that at the step."""
    xp = layout.backend.xp
    edges = [[[int(Edge.FREE)] * 2 for _ in leaf.axes] for leaf in plan.leaves]

    def raised(leaf: Leaf) -> Array:
        moves = 0 * (small := _small_move(layout, leaf, site))
        for axis in _probed(leaf):
            index = xp.arange(leaf.shape[axis], device=layout.backend.device)
            rims = (xp.astype(is_in, layout.real) for is_in in (index < _RIM, index >= leaf.shape[axis] - _RIM))
            profile = sum(height * rim for height, rim in zip(_RAISED, rims, strict=True))
            moves = moves + small * xp.reshape(profile, (-1,) + (1,) * (len(leaf.shape) - axis - 1))
        return xp.broadcast_to(moves, leaf.shape)

    def move() -> Array:
        moves = by_leaf(layout, plan, layout.real, raised)
        return moves if unused is None else _kept_where(xp, unused == 0, moves)

    def read(z: Array, g_new: Array) -> None:
        for leaf, own in zip(plan.leaves, edges, strict=True):
            small = _small_move(layout, leaf, site)
            parts = [part_of(xp, vector, leaf) for vector in (site.x, z, site.g, g_new)]
            for axis in _probed(leaf):
                first = _edge(layout, leaf, _forces(xp, parts, small, axis, range(_RIM)))
                last = _edge(layout, leaf, _forces(xp, parts, small, axis, range(-1, -_RIM - 1, -1)))
                ends = [first] * 2 if first is Edge.PERIODIC else [first, last or Edge.FREE]
                own[leaf.axes.index(axis)] = list(map(int, ends))

    if site.is_so_anywhere(lambda: any(map(_probed, plan.leaves))):
        site.try_move(move, read)
    return edges


def _probed(leaf: Leaf) -> list[int]:
    return [axis for axis in leaf.axes if leaf.shape[axis] > 2 * _RIM]


def _forces(xp: Any, parts: list[Array], small: Array, axis: int, layers: range) -> tuple[Array, Array]:
    """At each place along an edge: the force there, and that at the step. Both are without the rim's own weight."""

    def change(layer: int) -> Array:
        at = (*[slice(None)] * axis, slice(layer, layer + 1 or None), ...)
        x, z, g, g_new = (part[at] for part in parts)
        return xp.where(z != x, small * (g_new - g), 0 * g)  # in the unit of f, so that channels can be compared

    at_edge, between, at_step = (change(layers[k]) + change(layers[k + 1]) for k in range(0, _RIM, 2))
    return at_edge - between, at_step - between


def _edge(layout: Layout, leaf: Leaf, forces: tuple[Array, Array]) -> Edge:
    """Each place has a vote. A channel counts by its forces, since a far stronger one would drown its own."""
    xp = layout.backend.xp
    at_edge, at_step = forces

    def total(values: Array) -> Array:
        return xp.sum(xp.astype(values, layout.real), axis=leaf.axes)

    weights = total(xp.abs(at_step))
    places = total(at_step != 0)
    shares = [
        total((at_step > 0) & (sign * at_edge > _FIRM * at_step)) / xp.maximum(places, xp.ones_like(places))
        for sign in (1, -1)
    ]
    holds, pulls, whole = layout.backend.fetch([xp.sum(weights * share) for share in (*shares, 1.0)])
    return Edge.FIXED if holds > _MOSTLY * whole else Edge.PERIODIC if pulls > _MOSTLY * whole else Edge.FREE


def _small_move(layout: Layout, leaf: Leaf, site: Site) -> Array:
    """For each channel: a share of its size, or of the first step if it is 0."""
    xp = layout.backend.xp
    x = part_of(xp, site.x, leaf)
    ends = [extreme(x, axis=leaf.axes, keepdims=True) for extreme in (xp.min, xp.max)] if leaf.axes else [x, x]
    size = xp.maximum(-ends[0], ends[1])
    return math.sqrt(precision_of(layout.real_name).eps) * xp.where(size > 0, size, size + site.unit)


def _kept_where(xp: Any, condition: Array, vector: Array) -> Array:
    return xp.where(condition, vector, xp.zeros_like(vector[:1]))
