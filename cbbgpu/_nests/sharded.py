"""An x0 that JAX has on several devices, as one array or as a nest. The solver's vectors are `Pieces` like it."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._backends import to_numpy
from .._backends.jax_sharded import Pieces, ShardedBackend, by_piece
from .._types import Array, DType
from .._vectors.layout import Layout
from .options import NestOptions
from .structure import Structure


def on_one_mesh(arrays: dict[str, Array]) -> Pieces:
    """From the leaves by their labels. One that is on a single device is copied to all."""
    shardings = {label: array.sharding for label, array in arrays.items() if len(array.devices()) > 1}
    first = next(iter(shardings))
    for label, sharding in shardings.items():
        if not isinstance(sharding, NamedSharding):
            raise TypeError(f"{label} has a {type(sharding).__name__}. Give it a NamedSharding, with jax.device_put")
        if not sharding.is_fully_addressable:
            raise ValueError(f"{label} is sharded over several processes. Pass each its own block, with comm=")
        if sharding.mesh != shardings[first].mesh:
            raise ValueError(f"{label} and {first} are on different meshes. Put them on one, with jax.device_put")
    everywhere = NamedSharding(shardings[first].mesh, PartitionSpec())
    return Pieces(jax.device_put(array, shardings.get(label, everywhere)) for label, array in arrays.items())


class ShardedLayout(Layout):
    def __init__(self, x0: Pieces, name: str, structure: Structure) -> None:
        backend = ShardedBackend(x0)
        is_nest = structure.keys is not None
        super().__init__(backend, x0 if is_nest else x0.arrays[0], name)
        self._structure = structure
        self._shapes = tuple(array.shape for array in x0.arrays)
        self._shardings = backend.shardings
        self._options = None
        if is_nest:
            self.nest = structure.described(self._shapes)
            self.has_one_order = structure.has_one_order()
            self._options = NestOptions(structure, self._shapes, self._spread_leaves)

    def as_one_row(self) -> Layout:
        if self.nest is None and len(self.shape) == 1:
            return self
        raise TypeError("x0 is sharded, and would have to be gathered to make one flat array. Keep its form")

    def gathered(self, name: str, value: Any, absent: float) -> Any:
        return self._options.gathered(name, value, absent) if self._options else value

    def sides(self, bounds: Any, read_flat: Callable[[Any], tuple[Any, Any]]) -> tuple[Any, Any]:
        return self._options.sides(bounds, read_flat) if self._options else read_flat(bounds)

    def full(self, value: float, dtype: DType = None) -> Array:
        dtype = self.real if dtype is None else dtype
        return Pieces(
            jnp.full(shape, value, dtype, device=sharding)
            for shape, sharding in zip(self._real_shapes(), self._shardings, strict=True)
        )

    def spread(self, array: Array) -> Array:
        if isinstance(array, Pieces):
            pieces = array
        elif self.nest is None or not array.ndim:
            pieces = self._spread_leaves([array] * len(self._shapes))
        else:
            pieces = self._split(np.broadcast_to(to_numpy(array), self.shape), self._shapes)
        return self.backend.xp.astype(pieces, self.real)

    def copy_of(self, array: Array) -> Array:
        pieces = self.backend.copy(self._placed(jax.tree.leaves(array)), self.dtype)
        return self.backend.as_real(pieces) if self.is_complex else pieces

    def shaped(self, flat: Array) -> Any:
        return self._structure.build(iter(self._in_its_dtype(flat).arrays))

    def lend(self, function: Callable[..., Any], flat: Array, args: Sequence[Any] = ()) -> Any:
        def on_pieces(pieces: Pieces, *args: Any) -> Any:
            return function(self._structure.build(iter(pieces.arrays)), *args)

        return self.backend.lend(on_pieces, self._in_its_dtype(flat), args)

    def flatten(self, array: Any, what: str) -> Array:
        leaves = zip(self._structure.leaves(what, array), self._shapes, strict=True)
        pieces = self._placed(
            [self.with_shape(shape).checked(leaf, what + path).reshape(shape) for (path, leaf), shape in leaves]
        )
        return self.backend.as_real(pieces) if self.is_complex else pieces

    def repeating(self, period: Array) -> Array:
        return self.from_host([np.resize(np.asarray(period), self.size)], None)

    def arrays_in(self, flat: Array) -> Sequence[Array]:
        return flat.arrays

    def from_arrays(self, arrays: Sequence[Array]) -> Array:
        return self._placed(arrays)

    def to_host(self, flat: Array) -> Iterator[Array]:
        return map(self.backend.host_copy, flat.arrays)

    def from_host(self, parts: Any, out: Array) -> Array:
        return self._split(np.concatenate(list(parts)), self._real_shapes())

    def _real_shapes(self) -> list[tuple[int, ...]]:
        return [shape + (2,) * self.is_complex for shape in self._shapes]

    def _in_its_dtype(self, flat: Pieces) -> Pieces:
        return self.backend.as_complex(flat) if self.is_complex else flat

    def _placed(self, arrays: Sequence[Array]) -> Pieces:
        return by_piece(jax.device_put, Pieces(arrays), Pieces(self._shardings))

    def _split(self, row: Array, shapes: Sequence[tuple[int, ...]]) -> Pieces:
        parts = np.split(row, list(accumulate(map(math.prod, shapes)))[:-1])
        return self._placed([part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)])

    def _spread_leaves(self, arrays: Sequence[Array]) -> Pieces:
        """Each broadcast to its leaf, so that no device holds more than its share."""
        wide = self.backend.widest_float

        def spread(array: Array, shape: tuple[int, ...], sharding: NamedSharding) -> Array:
            if array.shape != shape or not isinstance(array, jax.Array):
                array = np.broadcast_to(np.asarray(to_numpy(array), wide), shape)
            return jax.device_put(array, sharding).astype(wide)

        return Pieces(map(spread, arrays, self._shapes, self._shardings))
