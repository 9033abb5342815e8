"""Takes a nest apart, and builds it again."""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple

Build = Callable[[Sequence[Any]], Any]


class Children(NamedTuple):
    """One level of a nest."""

    keys: list[Any]  # a mapping's keys, or else the positions
    values: list[Any]
    build: Build  # makes a like node from other values
    fields: Sequence[Any] | None = None  # JAX's names for the values, if this is a class registered with it


def children(node: Any) -> Children | None:
    """None for a leaf, such as a list of numbers.

    Keys are sorted, so that the order in which a dict was filled does not matter.
    """
    if node is None:
        return Children([], [], lambda _: None)
    if isinstance(node, dict):
        keys = sorted(node, key=repr)
        return Children(keys, [node[key] for key in keys], _dict_builder(node, keys))
    if isinstance(node, list | tuple):
        kind: Any = type(node)
        if not hasattr(kind, "_make") and _is_numbers(node):
            return None
        return Children(list(range(len(node))), list(node), getattr(kind, "_make", kind))
    if jax := sys.modules.get("jax"):
        asked = iter([False])  # only the node itself is opened
        named, structure = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda _: next(asked, True))
        values = [value for _, value in named]
        if len(values) != 1 or values[0] is not node:
            return Children(list(range(len(values))), values, structure.unflatten, [path[0] for path, _ in named])
    return children(dict(node)) if isinstance(node, Mapping) else None


def _dict_builder(node: dict[Any, Any], keys: list[Any]) -> Build:
    """A subclass keeps its type and its state. Where it shows its items as attributes too, they show the new ones."""
    order = list(node)
    attributes = getattr(node, "__dict__", {})
    is_own_namespace = attributes is node
    mirrored = [key for key in order if key in attributes and attributes[key] is node[key]]
    empty = copy.copy(node)
    empty.clear()

    def build(values: Sequence[Any]) -> Any:
        built = copy.copy(empty)
        by_key = dict(zip(keys, values, strict=True))
        for key in order:
            built[key] = by_key[key]  # not `update`, which a Counter takes for counting
        if is_own_namespace:
            built.__dict__ = built
        for key in mirrored:
            vars(built)[key] = built[key]
        return built

    return build


def _is_numbers(node: Any) -> bool:
    return isinstance(node, Number) or (isinstance(node, list | tuple) and bool(node) and all(map(_is_numbers, node)))


class Structure:
    """A nest without its leaves.

    Attributes:
        path: The way here by keys and positions, as checkpoints store it.
        label: The same for messages, with the names of a class's fields.
        kind: The type of the node.
        keys: Those of its children; None for a leaf.
    """

    def __init__(self, node: Any, path: str = "", label: str = "") -> None:
        self.path = path
        self.label = label
        self.kind = type(node)
        parts = children(node)
        self.keys = None if parts is None else parts.keys
        self._build = None if parts is None else parts.build
        self._is_jax_class = parts is not None and parts.fields is not None
        self._children: list[Structure] = []
        if parts is not None:
            for key, field, child in zip(parts.keys, parts.fields or parts.keys, parts.values, strict=True):
                step = str(field) if parts.fields else f"[{key!r}]"
                self._children.append(Structure(child, f"{path}[{key!r}]", label + step))
        rank = {f"{label}[{key!r}]": i for i, key in enumerate(node)} if isinstance(node, Mapping) else {}
        self._as_written = sorted(self._children, key=lambda child: rank.get(child.label, 0))

    def has_jax_class(self) -> bool:
        return self._is_jax_class or any(child.has_jax_class() for child in self._children)

    def places(self, as_written: bool = False) -> Iterator["Structure"]:
        """Those of the leaves: in the flat vector's order, or with each dict in the order in which it was filled."""
        if self.keys is None:
            yield self
        for child in self._as_written if as_written else self._children:
            yield from child.places(as_written)

    def has_one_order(self) -> bool:
        return list(self.places()) == list(self.places(as_written=True))

    def described(self, shapes: Sequence[tuple[int, ...]]) -> list[list[Any]]:
        """Each leaf's path and shape, as a checkpoint stores them."""
        return [[place.path, list(shape)] for place, shape in zip(self.places(), shapes, strict=True)]

    def build(self, leaves: Iterator[Any]) -> Any:
        return next(leaves) if self._build is None else self._build([child.build(leaves) for child in self._children])

    def leaves(self, what: str, node: Any, is_whole: Callable[[Any], bool] | None = None) -> Iterator[tuple[str, Any]]:
        """The label and the value of each leaf of a like nest. A value that `is_whole` stands for all of a branch."""
        if self.keys is None:
            yield self.label, node
            return
        if is_whole and isinstance(node, list | tuple) and not is_whole(node) and self._as_written != self._children:
            raise ValueError(
                f"{what}{self.label} is a {type(node).__name__}, and so ambiguous: the keys of x0{self.label} could "
                "count in the order written, or sorted. Give a nest like x0, with the same keys."
            )
        values = [node] * len(self.keys) if is_whole and is_whole(node) else self._matched(what, node, self.keys)
        for child, value in zip(self._children, values, strict=True):
            yield from child.leaves(what, value, is_whole)

    def branches(self, what: str, node: Any, is_whole: Callable[[Any], bool]) -> Iterator[tuple[str, Any]]:
        """The label and the value of each place at which a like nest has one value for several leaves."""
        if self.keys is not None and not is_whole(node):
            for child, value in zip(self._children, self._matched(what, node, self.keys), strict=True):
                yield from child.branches(what, value, is_whole)
        elif len(list(self.places())) > 1:
            yield self.label, node

    def _matched(self, what: str, node: Any, keys: list[Any]) -> list[Any]:
        """The children of `node`, in the order of ours. A dict may give those of a list by their positions."""
        parts = children(node)
        if parts is None and isinstance(node, list | tuple):  # numbers, one for each child
            parts = Children(list(range(len(node))), list(node), list)
        if parts is not None and parts.keys == keys:
            return parts.values
        if parts is not None and isinstance(node, Mapping) and set(parts.keys) == set(keys):
            return [node[key] for key in keys]
        found = f"is a {type(node).__name__}" if parts is None or node is None else f"has {parts.keys}"
        raise ValueError(f"{what}{self.label} {found}, but x0{self.label} has the entries {keys}")


def leaves_of(node: Any) -> list[Any]:
    return [leaf for _, leaf in Structure(node).leaves("", node)]


def mapped(function: Callable[[Any], Any], node: Any) -> Any:
    return Structure(node).build(map(function, leaves_of(node)))
