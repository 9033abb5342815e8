"""Refuses a nest that holds itself, or is too deep for the recursive code that reads it."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from .structure import children

MOST_LEVELS = 256
_LEAVES = {float, int, type(None), np.float64, np.ndarray}


def require_shallow(**arguments: Any) -> None:
    for name, value in arguments.items():
        if not _is_shallow(value, MOST_LEVELS):
            raise ValueError(f"{name} holds itself, or is nested more than {MOST_LEVELS} deep")


def _is_shallow(node: Any, levels: int) -> bool:
    if type(node) in _LEAVES:
        return True
    values = _inside(node)
    if _LEAVES.issuperset(map(type, values)):  # as in a long list of numbers
        return levels > 0 or not values
    for value in values:  # noqa: SIM110  # a generator would double the depth of the recursion
        if not (levels and _is_shallow(value, levels - 1)):
            return False
    return True


def _inside(node: Any) -> Collection[Any]:
    if isinstance(node, list | tuple):
        return node
    is_opaque = isinstance(node, Iterable) and not isinstance(node, Mapping)  # JAX would warn of a generator
    parts = None if is_opaque else children(node)
    return parts.values if parts else ()
