"""Reads `precondition=`, in any form that users give it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._kernels import Kernels
from .._nests.layout import NestLayout
from .._nests.options import is_single
from .._nests.structure import Structure, leaves_of
from .._types import Array
from .._vectors.layout import Layout
from .._vectors.matvec import as_matvec
from .function import Function
from .operator import Operator

CALLABLE = "a callable"


class Preconditioner(NamedTuple):
    diagonal: Any = None  # as the caller gave it, for `make_box`
    function: Callable[[Array], Array] | None = None  # on the whole of x

    @property
    def has_operator(self) -> bool:
        return self.function is not None

    @property
    def kind(self) -> str | None:
        """Of its operators, as a checkpoint stores it."""
        return CALLABLE if self.function else None

    def operators(self, layout: Layout, kernels: Kernels) -> list[Operator]:
        return [Function(layout, kernels, self.function)] if self.function else []


def read_preconditioner(layout: Layout, given: Any) -> Preconditioner:
    if _is_function(given):
        return Preconditioner(function=_as_function(layout, "precondition", given))
    if layout.nest is None or is_single(given) or not any(map(_is_function, leaves_of(given))):
        return Preconditioner(given)
    if not isinstance(layout, NestLayout):
        raise TypeError("x0 is sharded, so precondition cannot hold a callable for each leaf: pass one on whole nests")
    return _by_leaf(layout, given)


def _is_function(value: Any) -> bool:
    return callable(value) or hasattr(value, "matvec")


def _as_function(layout: Layout, name: str, value: Any) -> Callable[[Array], Array]:
    return as_matvec(layout, name, value) if hasattr(value, "matvec") else value


def _by_leaf(layout: NestLayout, given: Any) -> Preconditioner:
    structure = layout.structure
    _refuse_branches(structure, given)
    entries = list(structure.leaves("precondition", given, is_single))
    functions = [
        _as_function(layout.with_shape(shape), f"precondition{label}", value) if _is_function(value) else None
        for (label, value), shape in zip(entries, layout.leaf_shapes, strict=True)
    ]

    def on_each(nest: Any) -> Any:
        leaves = zip(functions, structure.leaves("x", nest), strict=True)
        return structure.build(leaf if function is None else function(leaf) for function, (_, leaf) in leaves)

    diagonals = [None if _is_function(value) else value for _, value in entries]
    has_diagonal = any(value is not None for value in diagonals)
    return Preconditioner(layout.from_leaves("precondition", diagonals, 1.0) if has_diagonal else None, on_each)


def _refuse_branches(structure: Structure, given: Any) -> None:
    for label, value in structure.branches("precondition", given, is_single):
        if _is_function(value):
            raise ValueError(
                f"precondition{label} is one callable for a whole branch, and so ambiguous. To apply it to each leaf, "
                "give it for each; to apply it to them together, pass one callable on the whole nest."
            )
