"""Reads `precondition=`, in any form that users give it."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from .._kernels import Kernels
from .._kernels.pyramid.levels import Edge, Leaf, Plan
from .._nests.layout import NestLayout
from .._nests.options import is_single
from .._nests.structure import Structure, leaves_of
from .._types import Array
from .._vectors.layout import Layout
from .._vectors.matvec import as_matvec
from .function import Function
from .grid import Grid, axes_of
from .multilevel import Multilevel
from .operator import Operator

CALLABLE = "a callable"


class Preconditioner(NamedTuple):
    diagonal: Any = None  # as the caller gave it, for `make_box`
    function: Callable[[Array], Array] | None = None  # on the whole of x
    grids: Plan | None = None

    @property
    def has_operator(self) -> bool:
        return self.function is not None or self.grids is not None

    @property
    def kind(self) -> str | None:
        """Of its operators, as a checkpoint stores it."""
        grids = self.grids and f"Grid on the axes {[list(leaf.axes) for leaf in self.grids.leaves]}"
        return " and ".join(filter(None, [grids, CALLABLE * (self.function is not None)])) or None

    def own_vectors(self, layout: Layout) -> float:
        """How many of x's size its operators hold."""
        return round(4 * Multilevel.float32_values(self.grids) / layout.nbytes, 2) if self.grids and layout.size else 0

    def operators(self, layout: Layout, kernels: Kernels) -> list[Operator]:
        grids: list[Operator] = [Multilevel(layout, kernels, self.grids)] if self.grids else []
        return grids + ([Function(layout, kernels, self.function)] if self.function is not None else [])

    def without_idle_grids(self) -> "Preconditioner":
        """Where no leaf has a grid axis, the methods do as well by themselves."""
        return self if self.grids and any(leaf.axes for leaf in self.grids.leaves) else self._replace(grids=None)


def read_preconditioner(layout: Layout, given: Any) -> Preconditioner:
    if _is_function(given):
        return Preconditioner(function=_as_function(layout, "precondition", given))
    is_mixed = layout.nest is not None and not is_single(given) and any(map(_is_operator, leaves_of(given)))
    if not (is_mixed or isinstance(given, Grid)):
        return Preconditioner(given)
    if layout.backend.shardings:
        raise TypeError(
            "x0 is sharded, so precondition can be neither Grid nor a nest that holds a callable. Pass one callable "
            "on the whole of x, or give each process its block, with comm="
        )
    if isinstance(layout, NestLayout):
        return _by_leaf(layout, given)
    return Preconditioner(grids=_plan(layout, [("", given)], [layout.shape]))


def _is_function(value: Any) -> bool:
    if value is Grid:
        raise TypeError("precondition is the class Grid: pass cbbgpu.Grid(), with the brackets")
    return callable(value) or hasattr(value, "matvec")


def _is_operator(value: Any) -> bool:
    return _is_function(value) or isinstance(value, Grid)


def _as_function(layout: Layout, name: str, value: Any) -> Callable[[Array], Array]:
    return as_matvec(layout, name, value) if hasattr(value, "matvec") else value


def _plan(layout: Layout, entries: Sequence[tuple[str, Any]], shapes: Sequence[tuple[int, ...]]) -> Plan:
    """From each leaf's label and preconditioner. The two parts of a complex number are channels."""
    real_shapes = [shape + (2,) * layout.is_complex for shape in shapes]
    starts = accumulate(map(math.prod, real_shapes), initial=0)
    leaves = []
    for (label, value), shape, real_shape, start in zip(entries, shapes, real_shapes, starts, strict=False):
        if isinstance(value, Grid) and all(shape):
            axes = axes_of(value, f"x0{label}", shape)
            leaves.append(Leaf(start, real_shape, axes, ((Edge.FREE, Edge.FREE),) * len(axes)))
    return Plan(layout.size, tuple(leaves))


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

    diagonals = [None if _is_operator(value) else value for _, value in entries]
    has_diagonal = any(value is not None for value in diagonals)
    has_grid = any(isinstance(value, Grid) for _, value in entries)
    return Preconditioner(
        layout.from_leaves("precondition", diagonals, 1.0) if has_diagonal else None,
        on_each if any(function is not None for function in functions) else None,
        _plan(layout, entries, layout.leaf_shapes) if has_grid else None,
    )


def _refuse_branches(structure: Structure, given: Any) -> None:
    for label, value in structure.branches("precondition", given, is_single):
        if _is_function(value):
            raise ValueError(
                f"precondition{label} is one callable for a whole branch, and so ambiguous. To apply it to each leaf, "
                "give it for each; to apply it to them together, pass one callable on the whole nest."
            )
