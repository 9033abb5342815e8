"""An x0 that is a nest of arrays. The solver sees one flat vector, and the caller's code sees views of it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._backends import Backend, backend_of, describe, is_array, place
from .._nests import Structure, children, leaves_of
from .._types import Array
from .layout import Layout, as_numeric_array, dtype_name


class Leaves(tuple[Array, ...]):
    """Arrays that are a nest even if they have one shape."""


def read_start(name: str, value: Any, needs_autodiff: bool) -> tuple[Array, Callable[[Backend], Layout]]:
    """x0 as one array, and how to make its layout on a backend."""
    if not _is_nest(value, needs_autodiff):
        array = as_numeric_array(name, value)
        return array, lambda backend: Layout(backend, array, name)
    structure = Structure(value)
    given = dict(structure.leaves(name, value))
    arrays = {path: as_numeric_array(name + path, leaf) for path, leaf in given.items()}
    if not arrays:
        raise ValueError(f"{name} must hold at least one array; got {describe(value)} with none")
    # Numbers, and arrays of integers, take after the rest.
    typed = {
        path: array for path, array in arrays.items() if is_array(given[path]) or isinstance(given[path], np.generic)
    }
    first, like = next(((p, a) for p, a in typed.items() if is_array(given[p])), next(iter(arrays.items())))
    home = backend_of(like)
    for path, array in typed.items():
        if is_array(given[path]) and not home.holds(array):
            raise TypeError(f"{name}{path} is {describe(array)}, but {name}{first} is {home.description}")
    names = {dtype_name(array) for array in (typed or arrays).values()}
    kinds = sorted(kind for kind in names if not kind.startswith(("int", "uint", "bool")))
    if len(kinds) > 1:
        raise TypeError(f"the arrays of {name} must have one dtype; got {' and '.join(kinds)}")
    with home.activate():
        dtype = getattr(home.xp, kinds[0]) if kinds else home.widest_float
        flat = _joined(home, [place(array, home) for array in arrays.values()], dtype)
    nest = [[path, list(array.shape)] for path, array in arrays.items()]
    return flat, lambda backend: NestLayout(backend, flat, name, structure, nest)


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


def _joined(backend: Backend, arrays: Sequence[Array], dtype: Any) -> Array:
    return backend.xp.concat([backend.flatten(array, dtype) for array in arrays])


class NestLayout(Layout):
    def __init__(self, backend: Backend, flat: Array, name: str, structure: Structure, nest: list[list[Any]]) -> None:
        super().__init__(backend, flat, name)
        self.nest, self._structure, self._row = nest, structure, self.as_one_row()
        self._shapes = tuple(tuple(shape) for _, shape in nest)

    def shaped(self, flat: Array) -> Any:
        return self._views(self._row.shaped(flat))

    def over_arrays(self, function: Callable[..., Any]) -> tuple[Layout, Callable[..., Any]]:
        return self._row, lambda row, *args: function(self._views(row), *args)

    def lend(self, function: Callable[..., Any], flat: Array, args: Sequence[Any] = ()) -> Any:
        return self._row.lend(self.over_arrays(function)[1], flat, args)

    def flatten(self, array: Any, what: str) -> Array:
        parts = []
        for (path, leaf), shape in zip(self._structure.leaves(what, array), self._shapes, strict=True):
            part = self._row.as_one_row()
            part.shape = shape
            parts.append(part.flatten(leaf, what + path))
        return self.backend.flatten(self.backend.xp.concat(parts), self.real)

    def gathered(self, name: str, value: Any, absent: float) -> Any:
        if value is None or (children(value) is None and not isinstance(value, list | tuple)):
            return value  # one for all, or one flat array
        return self._spread(name, self._structure.leaves(name, value, spread=True), absent)

    def sides(self, bounds: Any) -> tuple[Any, Any] | None:
        """A pair of nests, or a mapping like x0 with a pair at each leaf."""
        if isinstance(bounds, tuple | list) and len(bounds) == 2:
            return self.gathered("bounds[0]", bounds[0], -math.inf), self.gathered("bounds[1]", bounds[1], math.inf)
        if not isinstance(bounds, Mapping):
            return None
        pairs = [(path, pair or (None, None)) for path, pair in self._structure.leaves("bounds", bounds, spread=True)]
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for _, pair in pairs):
            raise ValueError("bounds must be a pair (lower, upper) of nests like x0, or have such a pair at each leaf")
        lower, upper = ([(path, pair[side]) for path, pair in pairs] for side in (0, 1))
        return self._spread("bounds", lower, -math.inf), self._spread("bounds", upper, math.inf)

    def _views(self, row: Array) -> Any:
        return self._structure.build(iter(self.backend.split(row, self._shapes)))

    def _spread(self, name: str, leaves: Iterable[tuple[str, Any]], absent: float) -> Array:
        arrays = [(path, as_numeric_array(name + path, absent if leaf is None else leaf)) for path, leaf in leaves]
        home = backend_of(next((array for _, array in arrays if not isinstance(array, np.ndarray)), None))
        parts = []
        with home.activate():
            for (path, array), shape in zip(arrays, self._shapes, strict=True):
                try:
                    parts.append(home.xp.broadcast_to(place(array, home), shape))
                except (ValueError, RuntimeError):
                    raise ValueError(
                        f"{name}{path} has shape {tuple(array.shape)}, but x0{path} has shape {shape}"
                    ) from None
            return _joined(home, parts, home.widest_float)
