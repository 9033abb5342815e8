"""Refuses a nest that holds itself, or is too deep for the recursive code that reads it."""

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
    values = node if isinstance(node, list | tuple) else getattr(children(node), "values", ())
    if _LEAVES.issuperset(map(type, values)):  # as in a long list of numbers
        return levels > 0 or not values
    for value in values:  # noqa: SIM110  # a generator would double the depth of the recursion
        if not (levels and _is_shallow(value, levels - 1)):
            return False
    return True
