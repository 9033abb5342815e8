"""The smoothest part of a vector on a grid, along which the default test looks for a valley, and the cure for one."""

import math
from typing import Any

from .._backends import Backend
from .._kernels.pyramid.levels import WEIGHT_RANGE, Leaf, Plan
from .._types import Array


def smoothest_part(backend: Backend, leaf: Leaf, values: Array) -> Array:
    """W L W times the leaf's float32 values. Along each grid axis, L keeps the two lowest cosines.

    W is the window sin²(π t). It leaves the ends level and in place, so it suits any kind of edge.
    """
    return _along(backend, values, leaf.axes) if leaf.axes else backend.xp.zeros_like(values)


def rising_weights(backend: Backend, plan: Plan, weights: Array, factor: float) -> Array:
    """The weights, raised so that they grow by this factor from the finest level to the coarsest, in equal ratios.

    So they would for a derivative of any order. Each channel starts from the mean of its own finest weights.
    """
    xp = backend.xp
    raised = []
    for levels in plan.pyramids:
        starts = [level.coarse_start - plan.size for level in levels]
        own = [
            xp.reshape(weights[at : at + level.cells], level.coarse_shape)
            for at, level in zip(starts, levels, strict=True)
        ]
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
    modes = _modes(backend, values.shape[axis], trailing=values.ndim - axis - 1)
    sums = [xp.sum(mode * values, axis=axis, keepdims=True) / values.shape[axis] for mode in modes]
    even, odd = (_along(backend, each, axes[1:]) for each in sums)
    result = modes[0] * even
    result += modes[1] * odd
    return result


def _modes(backend: Backend, length: int, trailing: int) -> list[Any]:
    """They are worked out in the widest float, since a stiff objective would magnify their rounding."""
    xp = backend.xp
    angles = (xp.arange(length, dtype=backend.widest_float, device=backend.device) + 0.5) * (math.pi / length)
    window = xp.sin(angles) ** 2
    return [
        xp.reshape(xp.astype(mode, xp.float32), (-1,) + (1,) * trailing)
        for mode in (window, 2 * window * xp.cos(angles))
    ]
