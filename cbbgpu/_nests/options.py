"""Matches bounds, L1 weights and a diagonal preconditioner to the leaves of a nest.

Each may be a nest like x0, or flat. One whose two possible readings differ is refused.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._backends import backend_of, is_array, place, to_numpy
from .._types import Array
from .._vectors.bounds import is_pair
from .._vectors.layout import as_numeric_array, broadcasts, dtype_name
from .structure import Structure, children

Sides = tuple[Any, Any]  # lower and upper


class Gathered(NamedTuple):
    """An option that is already in the solver's order."""

    flat: Array


def is_single(value: Any) -> bool:
    """None, a number or an array: anything but a container."""
    return value is None or (not isinstance(value, list | tuple) and children(value) is None)


def _is_single_pair(value: Any) -> bool:
    return is_single(value) or (is_pair(value) and all(map(is_single, value)))


class NestOptions:
    def __init__(
        self,
        structure: Structure,
        shapes: tuple[tuple[int, ...], ...],
        join: Callable[[list[Array]], Array] | None = None,
    ) -> None:
        """`join` makes a vector of arrays that broadcast to the leaves."""
        self._join = join or self._concatenated
        self._structure = structure
        self._shapes = shapes
        self._count = sum(map(math.prod, shapes))

    def gathered(self, name: str, value: Any, absent: float) -> Any:
        """One value for all, or a flat array in the solver's order. `absent` stands in for None at a leaf."""
        if isinstance(value, Gathered):
            return value.flat
        if is_single(value):
            return self._flat(name, value)
        return self._spread(name, self._structure.leaves(name, value, is_single), absent)

    def from_leaves(self, name: str, values: list[Any], absent: float) -> Any:
        """The same, from a value for each leaf."""
        labels = (place.label for place in self._structure.places())
        return Gathered(self._spread(name, zip(labels, values, strict=True), absent))

    def sides(self, bounds: Any, read_flat: Callable[[Any], Sides]) -> Sides:
        if isinstance(bounds, Mapping):
            return self._from_pairs(bounds)
        if is_pair(bounds):
            has_two_pairs = all(map(is_pair, bounds))
            if has_two_pairs and self._structure.keys == [0, 1]:
                self._refuse_if_ambiguous(bounds)
                return self._from_sides(bounds)
            if not (has_two_pairs and self._count == 2):
                return self._from_sides(bounds)
        try:
            lower, upper = read_flat(bounds)
        except ValueError as error:
            raise ValueError(f"{error}. For a pair at each entry of a nest, write {self._dict_of_pairs()}") from None
        return self._flat("bounds", lower), self._flat("bounds", upper)

    def _from_sides(self, bounds: Any) -> Sides:
        return self.gathered("bounds[0]", bounds[0], -math.inf), self.gathered("bounds[1]", bounds[1], math.inf)

    def _from_pairs(self, bounds: Any) -> Sides:
        leaves = self._structure.leaves("bounds", bounds, _is_single_pair)
        pairs = [(label, (None, None) if pair is None else pair) for label, pair in leaves]
        for label, pair in pairs:
            if not is_pair(pair):
                raise ValueError(f"bounds{label} must be a pair (lower, upper), or None; got {pair!r}")
        lower, upper = ([(label, pair[side]) for label, pair in pairs] for side in (0, 1))
        return self._spread("bounds", lower, -math.inf), self._spread("bounds", upper, math.inf)

    def _refuse_if_ambiguous(self, bounds: Any) -> None:
        """For an x0 of two entries, two pairs could be (lower, upper), or a (min, max) for each entry."""
        kinds = {type(side) for side in bounds}
        if kinds == {self._structure.kind} - {list, tuple}:  # x0's own class
            return
        if type(bounds) is tuple and kinds == {list} and self._count != 2:  # for two variables, SciPy's pairs
            return
        by_entry = _on_host(self._from_pairs, dict(enumerate(bounds)))
        if by_entry is None or np.any(by_entry[0] > by_entry[1]) or np.all(by_entry[0] == by_entry[1]):
            return  # as pairs they do not fit, or leave nothing to solve
        by_side = _on_host(self._from_sides, bounds)
        if by_side is None or not np.array_equal(by_entry, by_side):
            raise ValueError(
                "bounds is ambiguous: x0 has two entries, so two pairs could be one for each entry, or (lower, upper). "
                f"For the first write {self._dict_of_pairs()}, and for the second "
                "({0: lower, 1: lower}, {0: upper, 1: upper})."
            )

    def _dict_of_pairs(self) -> str:
        keys = self._structure.keys or []
        return "{" + ", ".join([f"{key!r}: (min, max)" for key in keys[:2]] + ["..."] * (len(keys) > 2)) + "}"

    def _flat(self, name: str, value: Any) -> Any:
        """The solver takes a dict by its sorted keys, while the caller may be counting in the order written."""
        places = list(self._structure.places())
        written = list(self._structure.places(as_written=True))
        if places == written:
            return value
        values = np.ravel(to_numpy(value) if is_array(value) else np.array(value, dtype=object))
        if values.size != self._count:
            return value  # one for all, or of a shape that is refused later
        sizes = dict(zip(places, map(math.prod, self._shapes), strict=True))
        by_key, as_written = (
            dict(zip(order, np.split(values, list(itertools.accumulate(map(sizes.__getitem__, order)))), strict=False))
            for order in (places, written)
        )
        for leaf in written:
            if np.any((by_key[leaf] != as_written[leaf]) & (by_key[leaf] == by_key[leaf])):  # NaN has its own error
                form = self._dict_of_pairs() if name.startswith("bounds") else "a value for each key"
                raise ValueError(
                    f"{name} is flat, and so ambiguous: x0{leaf.label} gets other values if x0's keys count in the "
                    f"order written than if they are sorted. Give a nest like x0, with {form}."
                )
        return value

    def _spread(self, name: str, leaves: Iterable[tuple[str, Any]], absent: float) -> Array:
        arrays = [(label, as_numeric_array(name + label, absent if leaf is None else leaf)) for label, leaf in leaves]
        for (label, array), shape in zip(arrays, self._shapes, strict=True):
            if dtype_name(array).startswith("complex"):
                raise TypeError(f"{name}{label} must be real; got {dtype_name(array)}")
            if not broadcasts(tuple(array.shape), shape):
                raise ValueError(f"{name}{label} has shape {tuple(array.shape)}, but x0{label} has shape {shape}")
        return self._join([array for _, array in arrays])

    def _concatenated(self, arrays: list[Array]) -> Array:
        home = backend_of(next((array for array in arrays if not isinstance(array, np.ndarray)), None))
        with home.activate():
            parts = map(home.xp.broadcast_to, (place(array, home) for array in arrays), self._shapes)
            return home.xp.concat([home.flatten(part, home.widest_float) for part in parts])


def _on_host(read: Callable[[Any], Sides], bounds: Any) -> list[Array] | None:
    """The sides as `read` takes them, or None if it cannot."""
    try:
        return [to_numpy(side) for side in read(bounds)]
    except (ValueError, TypeError):
        return None
