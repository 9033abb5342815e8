"""Dicts, lists, tuples and JAX pytrees of arrays: taking them apart, and building them again."""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

Children = tuple[list[Any], list[Any], Callable[[Sequence[Any]], Any]]


def children(node: Any) -> Children | None:
    """The keys, the children, and how to build a like node from others. None for a leaf, such as a list of numbers.

    Keys are sorted, so that the order in which a dict was filled does not matter.
    """
    if node is None:
        return [], [], lambda _: None
    if isinstance(node, dict):
        keys, order = sorted(node, key=repr), list(node)
        empty = copy.copy(node)
        empty.clear()

        def build(values: Sequence[Any]) -> Any:
            built, by_key = copy.copy(empty), dict(zip(keys, values, strict=True))
            built.update((key, by_key[key]) for key in order)
            return built

        return keys, [node[key] for key in keys], build
    if isinstance(node, list | tuple):
        kind: Any = type(node)
        if not hasattr(kind, "_make") and _is_numbers(node):
            return None
        return list(range(len(node))), list(node), getattr(kind, "_make", kind)
    if jax := sys.modules.get("jax"):
        asked = iter([False])  # only the node itself is opened
        values, structure = jax.tree_util.tree_flatten(node, is_leaf=lambda _: next(asked, True))
        if len(values) != 1 or values[0] is not node:
            return list(range(len(values))), values, structure.unflatten
    return children(dict(node)) if isinstance(node, Mapping) else None


def _is_numbers(node: Any) -> bool:
    return isinstance(node, Number) or (isinstance(node, list | tuple) and bool(node) and all(map(_is_numbers, node)))


class Structure:
    """A nest without its leaves."""

    def __init__(self, node: Any, path: str = "") -> None:
        self._path, parts = path, children(node)
        self._keys: list[Any] | None = None if parts is None else parts[0]
        self._build: Callable[[Sequence[Any]], Any] | None = None if parts is None else parts[2]
        pairs = zip(*parts[:2], strict=True) if parts else ()
        self._children = [Structure(child, f"{path}[{key!r}]") for key, child in pairs]

    def build(self, leaves: Iterator[Any]) -> Any:
        return next(leaves) if self._build is None else self._build([child.build(leaves) for child in self._children])

    def leaves(self, what: str, node: Any, spread: bool = False) -> Iterator[tuple[str, Any]]:
        """The path and the value of each leaf of a like nest. With `spread`, one value may stand for a whole branch."""
        if self._keys is None:
            yield self._path, node
            return
        parts = children(node)
        if parts is None and isinstance(node, list | tuple):  # numbers, one for each child
            parts = list(range(len(node))), list(node), list
        if spread and (parts is None or node is None):
            values = [node] * len(self._children)
        elif parts is not None and parts[0] == self._keys:
            values = parts[1]
        else:
            found = f"is a {type(node).__name__}" if parts is None or node is None else f"has {parts[0]}"
            raise ValueError(f"{what}{self._path} {found}, but x0{self._path} has the entries {self._keys}")
        for child, value in zip(self._children, values, strict=True):
            yield from child.leaves(what, value, spread)


def leaves_of(node: Any) -> list[Any]:
    return [leaf for _, leaf in Structure(node).leaves("", node)]


def mapped(function: Callable[[Any], Any], node: Any) -> Any:
    return Structure(node).build(map(function, leaves_of(node)))
