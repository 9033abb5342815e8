"""An x0 that is a nest of arrays. The solver sees one flat vector, and the caller's code sees views of it."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._backends import Backend, backend_of, is_array, is_sharded
from .._types import Array
from .._vectors.layout import Layout, as_variables
from .leaves import in_one_dtype, join_leaves
from .options import NestOptions
from .structure import Structure, children, leaves_of


class Leaves(tuple[Array, ...]):
    """Arrays that are a nest even if they have one shape."""


def read_start(name: str, value: Any, needs_autodiff: bool) -> tuple[Array, Callable[[Backend], Layout]]:
    """x0 as one array, and how to make its layout on a backend."""
    if _is_nest(value, needs_autodiff):
        structure = Structure(value)
        if any(map(is_sharded, leaves_of(value))):
            return _read_sharded(name, value, structure)
        flat, shapes = join_leaves(name, value, structure)
        return flat, lambda backend: NestLayout(backend, flat, name, structure, shapes)
    array = as_variables(name, value)
    if is_sharded(array):
        return _read_sharded(name, array, Structure(array))
    if isinstance(value, list | tuple):
        _warn_if_moved(name, value)
        if named := _named_tuple_in(value):
            return array, lambda backend: _NamedTupleLayout(backend, array, name, named)
    return array, lambda backend: Layout(backend, array, name)


def _read_sharded(name: str, value: Any, structure: Structure) -> tuple[Array, Callable[[Backend], Layout]]:
    from .sharded import ShardedLayout, on_one_mesh

    arrays = in_one_dtype(name, value, structure)
    pieces = on_one_mesh(arrays)

    def layout_on(backend: Backend) -> Layout:
        if backend.shardings:
            return ShardedLayout(pieces, name, structure)
        if structure.keys is None:
            return Layout(backend, value, name)
        return NestLayout(backend, pieces, name, structure, tuple(array.shape for array in pieces.arrays))

    return value if structure.keys is None else pieces, layout_on


def _is_nest(value: Any, needs_autodiff: bool) -> bool:
    """A list that NumPy can read as one array is that array, unless only its own library can differentiate it."""
    if value is None or is_array(value) or children(value) is None:
        return False
    if not isinstance(value, list | tuple) or isinstance(value, Leaves):
        return True
    with suppress(ValueError, TypeError, RuntimeError):
        if np.asarray(value).dtype != object:
            return needs_autodiff and any(backend_of(leaf).library in ("torch", "jax") for leaf in leaves_of(value))
    return any(map(is_array, leaves_of(value)))


def _warn_if_moved(name: str, sequence: Sequence[Any]) -> None:
    foreign = next((leaf for leaf in leaves_of(sequence) if backend_of(leaf).library != "numpy"), None)
    if foreign is None:
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("cbbgpu."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(
        f"{name} holds {backend_of(foreign).description}, but a {type(sequence).__name__} of arrays of one shape is "
        "read as one NumPy array. To keep the nest and its device, use a dict; to mean one array, stack them.",
        stacklevel=level,
    )


def _named_tuple_in(value: Any) -> type | None:
    """The class of one at any depth. Rows that NumPy reads as one array are alike, so the first speaks for all."""
    while isinstance(value, list | tuple) and value:
        if hasattr(value, "_fields"):
            return type(value)
        value = value[0]
    return None


class _NamedTupleLayout(Layout):
    """For a named tuple that was read as one array. It explains the error of code that asks for a field."""

    def __init__(self, backend: Backend, x0: Array, name: str, kind: type) -> None:
        super().__init__(backend, x0, name)
        self._kind = kind
        self._note = (
            f"NumPy can read {name} as one array, so cbbgpu passes that array in place of a {kind.__name__}. "
            "To keep the names, use a dict, as from ._asdict()."
        )

    def lend(self, function: Callable[..., Any], flat: Array, args: Sequence[Any] = ()) -> Any:
        try:
            return super().lend(function, flat, args)
        except AttributeError as error:
            if hasattr(self._kind, error.name or "") and self._note not in getattr(error, "__notes__", ()):
                error.add_note(self._note)
            raise


class NestLayout(Layout):
    def __init__(
        self, backend: Backend, flat: Array, name: str, structure: Structure, shapes: tuple[tuple[int, ...], ...]
    ) -> None:
        super().__init__(backend, flat, name)
        self._row = self.as_one_row()
        self.structure = structure
        self.leaf_shapes = shapes
        self.nest = structure.described(shapes)
        self.has_one_order = structure.has_one_order()
        self._options = NestOptions(structure, shapes)

    def shaped(self, flat: Array) -> Any:
        return self._views(self._row.shaped(flat))

    def over_arrays(self, function: Callable[..., Any]) -> tuple[Layout, Callable[..., Any]]:
        return self._row, lambda row, *args: function(self._views(row), *args)

    def lend(self, function: Callable[..., Any], flat: Array, args: Sequence[Any] = ()) -> Any:
        return self._row.lend(self.over_arrays(function)[1], flat, args)

    def flatten(self, array: Any, what: str) -> Array:
        parts = []
        for (path, leaf), shape in zip(self.structure.leaves(what, array), self.leaf_shapes, strict=True):
            parts.append(self.with_shape(shape).flatten(leaf, what + path))
        return self.backend.flatten(self.backend.xp.concat(parts), self.real)

    def gathered(self, name: str, value: Any, absent: float) -> Any:
        return self._options.gathered(name, value, absent)

    def from_leaves(self, name: str, values: list[Any], absent: float) -> Any:
        """An option for `gathered`, from a value for each leaf."""
        return self._options.from_leaves(name, values, absent)

    def sides(self, bounds: Any, read_flat: Callable[[Any], tuple[Any, Any]]) -> tuple[Any, Any]:
        return self._options.sides(bounds, read_flat)

    def _views(self, row: Array) -> Any:
        return self.structure.build(iter(self.backend.split(row, self.leaf_shapes)))
