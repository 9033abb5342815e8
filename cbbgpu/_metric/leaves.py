"""A flat vector, as the leaves that have pyramids."""

import math
from collections.abc import Callable
from typing import Any

from .._kernels.pyramid.levels import Leaf, Plan
from .._types import Array
from .._vectors.layout import Layout


def part_of(xp: Any, vector: Array, leaf: Leaf) -> Array:
    return xp.reshape(vector[leaf.start : leaf.start + math.prod(leaf.shape)], leaf.shape)


def by_leaf(layout: Layout, plan: Plan, dtype: Any, values_of: Callable[[Leaf], Array]) -> Array:
    """A vector that is 0 outside the leaves."""
    backend = layout.backend
    parts = []
    end = 0
    for leaf in (*plan.leaves, None):
        if end < (start := plan.size if leaf is None else leaf.start):
            parts.append(backend.xp.zeros(start - end, dtype=dtype, device=backend.device))
        if leaf is not None:
            parts.append(backend.flatten(values_of(leaf), dtype))
            end = start + math.prod(leaf.shape)
    return backend.in_a_row(parts) if len(parts) > 1 else parts[0] if parts else layout.full(0.0, dtype)
