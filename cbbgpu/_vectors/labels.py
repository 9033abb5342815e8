"""Values are matched to x0 by position. Where xarray's or pandas's labels say otherwise, the input is refused."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any


def refuse_other_order(x0: Any, **options: Any) -> None:
    if "pandas" not in sys.modules:  # which xarray imports too
        return
    for name, option in options.items():
        for start, value in _labelled_pairs(x0, option):
            if fault := _mismatch(start, value):
                raise ValueError(f"{name} is matched to x0 by position, but {fault}")


def _is_labelled(value: Any) -> bool:
    return hasattr(type(value), "iloc") or (hasattr(type(value), "isel") and not isinstance(value, Mapping))


def _labelled_pairs(start: Any, option: Any) -> Iterator[tuple[Any, Any]]:
    """Each labelled part of an option with the part of x0 that it is for. A sequence may be a pair of bounds."""
    if hasattr(type(option), "residual") and hasattr(option, "lb"):  # SciPy's Bounds
        option = option.lb, option.ub
    if _is_labelled(start) and _is_labelled(option):
        yield start, option
    elif isinstance(start, Mapping) and isinstance(option, Mapping):
        for key in start.keys() & option.keys():
            yield from _labelled_pairs(start[key], option[key])
    elif isinstance(option, list | tuple):
        if isinstance(start, list | tuple) and len(start) == len(option):
            for parts in zip(start, option, strict=True):
                yield from _labelled_pairs(*parts)
        if len(option) == 2:
            for side in option:
                yield from _labelled_pairs(start, side)


def _mismatch(start: Any, value: Any) -> str:
    """Labels that x0 does not have say nothing either way."""
    if hasattr(type(start), "isel") and hasattr(type(value), "isel"):
        by_position = zip(value.dims[::-1], start.dims[::-1], strict=False)
        if set(value.dims) <= set(start.dims) and any(theirs != ours for theirs, ours in by_position):
            return f"its dimensions are {value.dims}, and x0's {start.dims}. Pass .broadcast_like(x0) of it."
    for theirs in _indexes(value):
        for ours in _indexes(start):
            is_one_axis = theirs.name == ours.name and len(theirs) == len(ours) and theirs.isin(ours).all()
            if is_one_axis and not any(map(theirs.equals, _indexes(start))):
                return "it has x0's labels in another order. Pass .reindex_like(x0) of it."
    return ""


def _indexes(value: Any) -> list[Any]:
    return list(value.axes if hasattr(type(value), "iloc") else getattr(value, "indexes", {}).values())
