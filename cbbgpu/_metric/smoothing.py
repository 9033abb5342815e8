"""The smoothest part of a vector on a grid, along which the default test looks for a valley, and the cure for one."""

import math
from typing import Any

from .._backends import Backend
from .._kernels.pyramid.levels import WEIGHT_RANGE, Leaf, Plan
from .._types import Array

_SLABS = 8  # in which a leaf is worked on, so that no temporary has its size


def smoothest_part(backend: Backend, leaf: Leaf, values: Array) -> Array:
    """W L W times the leaf's float32 values, perhaps in their place.

    Along each grid axis, L keeps the two lowest cosines. W is the window sin²(π t), which leaves the ends level and in
    place, and so suits any kind of edge.
    """
    return _along(backend, values, leaf.axes) if leaf.axes else backend.xp.zeros_like(values)


def rising_weights(backend: Backend, plan: Plan, weights: Array, factor: float) -> Array:
    """The weights, raised so that they grow by this factor from the finest level to the coarsest, in equal ratios.

    So they would for a derivative of any order. Each channel starts from the mean of its own finest weights.
    """
    xp = backend.xp
    raised = []
    for levels in plan.pyramids:
        own = [plan.cells_of(xp, weights, level) for level in levels]
        finest = xp.mean(own[0], axis=tuple(range(1, own[0].ndim, 2)), keepdims=True)
        for depth, level_weights in enumerate(own):
            least = finest * min(factor, WEIGHT_RANGE) ** min(1, depth / max(1, len(levels) - 2))
            raised.append(xp.maximum(level_weights, xp.minimum(least, xp.full_like(least, WEIGHT_RANGE))))
    return backend.in_a_row([*raised, weights[-1:]])


def _along(backend: Backend, values: Array, axes: tuple[int, ...]) -> Array:
    if not axes:
        return values
    xp = backend.xp
    axis = axes[0]
    length = values.shape[axis]
    thickness = -(-length // _SLABS) if backend.mutable else length
    slabs = [range(start, min(start + thickness, length)) for start in range(0, length, thickness)]

    def within(slab: range) -> tuple[Any, ...]:
        return (*[slice(None)] * axis, slice(slab.start, slab.stop), ...)

    def mode(order: int, slab: range) -> Array:
        return xp.reshape(_windowed_cosine(backend, order, slab, length), (-1,) + (1,) * (values.ndim - axis - 1))

    def amplitude(order: int) -> Array:
        sums = (xp.sum(mode(order, slab) * values[within(slab)], axis=axis, keepdims=True) for slab in slabs)
        return _along(backend, sum(sums) / length, axes[1:])

    even, odd = amplitude(0), amplitude(1)
    for slab in slabs:
        smooth = mode(0, slab) * even + mode(1, slab) * odd
        if not backend.mutable:
            return smooth
        values[within(slab)] = smooth
    return values


def _windowed_cosine(backend: Backend, order: int, points: range, length: int) -> Array:
    """It is worked out in the widest float, since a stiff objective would magnify its rounding."""
    xp = backend.xp
    centres = xp.arange(points.start, points.stop, dtype=backend.widest_float, device=backend.device) + 0.5
    angles = centres * (math.pi / length)
    return xp.astype((1 + order) * xp.sin(angles) ** 2 * xp.cos(order * angles), xp.float32)
