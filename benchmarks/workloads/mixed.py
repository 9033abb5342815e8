"""The form of a workload with several kinds of variable, and how it is posed in other units."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cbbgpu._types import Array

from ..support.solvers import Task
from .workload import Workload

Nest = dict[str, Array]


class Block(NamedTuple):
    """Variables of one kind, in their natural unit, in which they are near 1."""

    start: Array
    lower: float = -np.inf
    upper: float = np.inf


class Posed(NamedTuple):
    """For `minimize(fun, x0, jac=True, bounds=bounds)`. `natural` makes its x flat, float64 and of natural units."""

    fun: Callable[[Any], tuple[float, Any]]
    x0: Any
    bounds: tuple[Any, Any] | None
    natural: Callable[[Any], Array]


class MixedWorkload(NamedTuple):
    """`objective` takes each block by its name, in float64 and its natural unit, and returns f and the gradients."""

    objective: Callable[..., tuple[float, Nest]]
    blocks: dict[str, Block]

    def pose(self, units: Mapping[str, float] | None = None, dtype: str = "float64", nest: bool = True) -> Posed:
        """With each block that `units` names multiplied by its unit, as a dict or as one flat x.

        In float32, x, f and the gradient are rounded, while the objective's own arithmetic stays in float64.
        """
        unit = dict.fromkeys(self.blocks, 1.0) | dict(units or {})
        if unknown := unit.keys() - self.blocks.keys():
            raise ValueError(f"no block is named {sorted(unknown)}; the blocks are {list(self.blocks)}")

        def packed(parts: Nest) -> Any:
            rounded = {name: np.asarray(part, dtype) for name, part in parts.items()}
            return rounded if nest else _joined(rounded)

        def unpacked(x: Any) -> Nest:
            parts = x if nest else self._split(x)
            return {name: np.asarray(part, float) / unit[name] for name, part in parts.items()}

        def fun(x: Any) -> tuple[float, Any]:
            f, g = self.objective(**unpacked(x))
            return float(np.asarray(f, dtype)), packed({name: g[name] / unit[name] for name in unit})

        def spread(field: str) -> Any:
            values = {name: np.full_like(block.start, getattr(block, field)) for name, block in self.blocks.items()}
            return packed({name: unit[name] * value for name, value in values.items()})

        is_bounded = any(np.isfinite([block.lower, block.upper]).any() for block in self.blocks.values())
        bounds = (spread("lower"), spread("upper")) if is_bounded else None
        return Posed(fun, spread("start"), bounds, lambda x: _joined(unpacked(x)))

    def task(self) -> Task:
        """Flat, in float64 and in natural units: where a judge measures what `Posed.natural` returns."""
        posed = self.pose(nest=False)

        def fill(x: Array, out: Array) -> float:
            f, out[...] = posed.fun(x)
            return f

        return Workload(fill, posed.x0, bounds=posed.bounds).task()

    def _split(self, x: Array) -> Nest:
        parts = {}
        first = 0
        for name in sorted(self.blocks):
            start = self.blocks[name].start
            parts[name] = x[first : first + start.size].reshape(start.shape)
            first += start.size
        return parts


def _joined(parts: Nest) -> Array:
    """By sorted names, as the solver lays a dict out, so that the two forms differ only in what it is told."""
    return np.concatenate([parts[name].ravel() for name in sorted(parts)])
