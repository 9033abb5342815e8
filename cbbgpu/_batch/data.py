"""The per-problem data in `args`: checking it, reading a piece of it, and taking rows out."""

import math
from collections.abc import Callable, Iterator, Sized
from typing import Any

import numpy as np

from .._backends import Backend, backend_of, describe, is_array, move, place, to_numpy
from .._nests.structure import Structure, children, leaves_of, mapped
from .._types import Array


def count_rows(args: tuple[Any, ...], shape: tuple[int, ...]) -> int:
    """The number of problems, for starts of this shape. A single start serves every row of the data."""
    tables = {label: leaf for label, leaf in _leaves(args) if _has_rows(leaf)}
    count = next(iter(tables.values())).shape[0] if tables and shape[0] == 1 else shape[0]
    for label, leaf in _leaves(args):
        if label in tables and leaf.shape[0] != count:
            raise ValueError(
                f"{label} has shape {tuple(leaf.shape)}, but each array in args must have a row for each of the "
                f"{count} problems. {_cure(shape, leaf.shape[0])}"
            )
        if isinstance(leaf, Sized) and not (label in tables or is_array(leaf) or isinstance(leaf, str)):
            raise TypeError(
                f"{label} is {describe(leaf)}. Make it an array if it has a row for each problem, or else pass it "
                "in shared=."
            )
    return count


def _cure(shape: tuple[int, ...], rows: int) -> str:
    shared = "Pass what all problems share in shared=."
    if len(shape) == 1:
        return (
            f"x0 has one axis, so each problem has one variable; for one start for every row, pass x0[None]. {shared}"
        )
    if any(math.prod(shape[:axes]) == rows for axes in range(2, len(shape) + 1)):
        return f"Only the first axis of x0 counts the problems: reshape it to {rows} rows, as the data has."
    return shared


def refuse_lists_of_rows(args: tuple[Any, ...], count: int) -> None:
    """For a solve that may take rows out. A list of as many objects may be meant to lose them, or to be indexed."""
    for index, arg in enumerate(args if count > 1 else ()):
        for label, node in _sequences(f"args[{index}]", arg):
            if len(node) == count and not any(map(_has_rows, leaves_of(node))):
                raise TypeError(
                    f"{label} is {describe(node)} with an item for each problem, and rows may be taken out of x. To "
                    "have it lose the same rows, pass np.fromiter(items, object); to keep it whole, pass it in shared=."
                )


def values_per_row(args: tuple[Any, ...], shared: tuple[Any, ...]) -> int:
    """How many values an objective reads for each problem, if it reads all that it is given."""
    own = sum(math.prod(leaf.shape[1:]) for _, leaf in _leaves(args) if _has_rows(leaf))
    inside = (item for each in shared for item in getattr(children(each), "values", [each]))
    return own + sum(math.prod(item.shape) for item in inside if isinstance(getattr(item, "shape", None), tuple))


def read_piece(args: tuple[Any, ...], piece: slice, backend: Backend | None) -> tuple[Any, ...]:
    """In memory, and on the `backend` if one is given. An array that loses no row is passed as it is."""

    def read(leaf: Any) -> Any:
        if is_array(leaf):
            return leaf if piece.stop - piece.start == leaf.shape[0] else leaf[piece, ...]
        part = getattr(leaf, "iloc", leaf)[piece]
        part = part.compute() if hasattr(type(part), "compute") else part
        return part if backend is None or backend.library == "numpy" else np.asarray(part)

    args = _each_table(read, args)
    return args if backend is None else move(args, backend)


def rows_of(args: tuple[Any, ...], rows: Array) -> tuple[Any, ...]:
    """Of a piece that has been read."""

    def taken(leaf: Any) -> Any:
        if not is_array(leaf):
            return getattr(leaf, "iloc", leaf)[to_numpy(rows)]
        home = backend_of(leaf)
        return home.xp.take(leaf, rows if home.holds(rows) else place(rows, home), axis=0)

    return _each_table(taken, args)


def _has_rows(leaf: Any) -> bool:
    """An array of at least one axis, or what is sliced like one: a DataFrame, or an xarray, Dask or HDF5 array."""
    is_table = is_array(leaf) or (hasattr(type(leaf), "__array__") and hasattr(type(leaf), "__getitem__"))
    return is_table and bool(getattr(leaf, "shape", ()))


def _each_table(function: Callable[[Any], Any], args: tuple[Any, ...]) -> tuple[Any, ...]:
    def applied(leaf: Any) -> Any:
        return function(leaf) if _has_rows(leaf) else leaf

    return tuple(mapped(applied, arg) if children(arg) else applied(arg) for arg in args)


def _leaves(args: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    for index, arg in enumerate(args):
        name = f"args[{index}]"
        for label, leaf in Structure(arg).leaves(name, arg):
            yield name + label, leaf


def _sequences(label: str, node: Any) -> Iterator[tuple[str, Any]]:
    if parts := children(node):
        if isinstance(node, list | tuple) and not hasattr(node, "_fields"):
            yield label, node
        for key, child in zip(parts.keys, parts.values, strict=True):
            yield from _sequences(f"{label}[{key!r}]", child)
