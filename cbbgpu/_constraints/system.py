"""All the constraints as one flat vector c(x), with its limits."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._backends import place, to_numpy
from .._kernels import Kernels
from .._ranks import Ranks
from .._records.totals import Sums
from .._types import Array
from .._vectors.layout import Layout, as_numeric_array, broadcasts, dtype_name
from .reading import FEW, Part, Pullback


class System:
    def __init__(self, parts: list[Part], layout: Layout, kernels: Kernels, ranks: Ranks, x: Array) -> None:
        """It evaluates them at x, to learn their shapes."""
        self.parts = parts
        self._layout = layout
        self._backend = backend = layout.backend
        self._kernels = kernels
        self._ranks = ranks
        self.shapes = [tuple(part.values(x).shape) for part in parts]
        edges = list(accumulate(map(math.prod, self.shapes), initial=0))
        self.places = [slice(start, stop) for start, stop in pairwise(edges)]
        self.size = edges[-1]
        self.is_few = self.size <= FEW
        if ranks.size > 1 and not self.is_few:
            raise ValueError(
                f"with comm=, each constraint is a sum of the ranks' values, and there may be {FEW} in all; got "
                f"{self.size}. Constraints that belong to one rank alone are not supported"
            )
        self.dtype = backend.widest_float if self.is_few else layout.real
        self.lower = self._limits("lower", -math.inf)
        self.upper = self._limits("upper", math.inf)
        self._require_room_between_limits()

    @property
    def shared_settings(self) -> dict[str, object]:
        """On which all ranks must agree."""
        limits = [to_numpy(side).tolist() for side in (self.lower, self.upper) if self.is_few]
        return {"the shapes of the constraints": self.shapes, "the limits of the constraints": limits}

    def full(self, value: float) -> Array:
        return self._backend.xp.full(self.size, value, dtype=self.dtype, device=self._backend.device)

    def from_host(self, values: Array) -> Array:
        return self._backend.xp.astype(place(np.asarray(values, float), self._backend), self.dtype)

    def mask_of(self, part: slice) -> Array:
        index = self._backend.xp.arange(self.size, device=self._backend.device)
        return (index >= part.start) & (index < part.stop)

    def values(self, x: Array) -> Array:
        return self._summed(lambda: (0.0, [part.values(x) for part in self.parts]))[1]

    def values_of_part(self, x: Array, index: int) -> Array:
        """Flat. No other constraint is called, unless the ranks must add them all up."""
        if self._ranks.size > 1:
            return self.values(x)[self.places[index]]
        return self._backend.copy(self.parts[index].values(x), self.dtype)

    def linearised(self, x: Array, objective: Callable[[], Any] = float) -> tuple[Any, Array, list[Pullback]]:
        """f, c and each part's pullback. The ranks add up what `objective` returns in the same collective as c."""
        pullbacks: list[Pullback] = []

        def evaluate() -> tuple[Any, Sequence[Array]]:
            f = objective()
            values, functions = zip(*(part.linearised(x) for part in self.parts), strict=True)
            pullbacks.extend(functions)
            return f, values

        return *self._summed(evaluate), pullbacks

    def pulled(self, pullbacks: list[Pullback], v: Array, onto: Array = None) -> Array:
        """J'v, plus any vector, in memory of its own."""
        total = None
        for index, pullback in enumerate(pullbacks):
            product = pullback(self.part_of(v, index, self._layout.real))
            if total is None and onto is None:
                total = self._kernels.step(product, product, 0.0, self._layout.empty())
            elif total is None:
                total = self._kernels.step(onto, product, -1.0, self._layout.empty())
            else:
                total = self._kernels.step(total, product, -1.0, total)
            del product
        return total

    def part_of(self, flat: Array, index: int, dtype: Any) -> Array:
        """In the shape of that constraint's values."""
        part = self._backend.xp.astype(flat[self.places[index]], dtype, copy=False)
        return self._backend.reshape(part, self.shapes[index])

    def split(self, flat: Array) -> list[Array]:
        return [self.part_of(flat, index, self._layout.real) for index in range(len(self.parts))]

    def excess(self, c: Array) -> Array:
        """Over the upper limit, or as a negative number under the lower. It is 0 within them."""
        xp = self._backend.xp
        return c - xp.minimum(xp.maximum(c, self.lower), self.upper)

    def way_to_a_limit(self, c: Array) -> Array:
        """To the nearer one, from either side."""
        xp = self._backend.xp
        return xp.minimum(xp.abs(c - self.lower), xp.abs(c - self.upper))

    def label(self, place: int) -> str:
        """Of one value, for a message."""
        index = next(index for index, part in enumerate(self.places) if place < part.stop)
        name = self.parts[index].name
        shape = self.shapes[index]
        if math.prod(shape) == 1:
            return name
        within = tuple(map(int, np.unravel_index(place - self.places[index].start, shape)))
        return f"{name} at index {within if len(shape) > 1 else within[0]}"

    def _summed(self, evaluate: Callable[[], tuple[Any, Sequence[Array]]]) -> tuple[Any, Array]:
        """A scalar and c, over the ranks. c is in memory that the caller's code cannot write to."""
        if self._ranks.size == 1:
            scalar, values = evaluate()
            return scalar, self._backend.copy(values[0], self.dtype) if len(values) == 1 else self._in_a_row(values)

        def on_the_host() -> Sums:
            scalar, values = evaluate()
            return Sums(np.append(float(scalar), to_numpy(self._in_a_row(values))))

        (sums,) = self._ranks.join(Sums, on_the_host, parts=1 + self.size)
        return float(sums[0]), self.from_host(sums[1:])

    def _in_a_row(self, values: Sequence[Array]) -> Array:
        return self._backend.in_a_row([self._backend.flatten(each, self.dtype) for each in values])

    @np.errstate(over="ignore")
    def _limits(self, side: str, absent: float) -> Array:
        """A scalar if one serves for all, and otherwise a vector."""
        backend = self._backend
        arrays = []
        for part, shape in zip(self.parts, self.shapes, strict=True):
            what = f"the {side} limit of {part.name}"
            limit = getattr(part, side)
            array = as_numeric_array(what, absent if limit is None else limit)
            if dtype_name(array).startswith("complex"):
                raise TypeError(f"{what} must be real; got {dtype_name(array)}")
            array = backend.xp.astype(place(array, backend), self.dtype, copy=False)
            if math.prod(array.shape) == 1:
                array = backend.xp.reshape(array, ())
            elif not broadcasts(tuple(array.shape), shape):
                raise ValueError(f"{what} has shape {tuple(array.shape)}, but its values have shape {shape}")
            arrays.append(array)
        if len(arrays) == 1 and not arrays[0].ndim:
            return arrays[0]
        spread = list(map(backend.xp.broadcast_to, arrays, self.shapes))
        return backend.flatten(spread[0], self.dtype) if len(spread) == 1 else self._in_a_row(spread)

    def _require_room_between_limits(self) -> None:
        xp = self._backend.xp
        has_room = (self.lower <= self.upper) & (self.lower < math.inf) & (self.upper > -math.inf)
        if not bool(xp.all(has_room)):
            first = int(np.argmin(to_numpy(has_room)))
            low, high = (np.broadcast_to(to_numpy(side), self.size)[first] for side in (self.lower, self.upper))
            raise ValueError(f"{self.label(first)} has lower = {low}, upper = {high}: no value lies between them")
