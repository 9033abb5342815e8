"""JAX arrays on several devices. Flattening or joining them would move data, so a vector stays in pieces."""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, DType
from .jax import JaxBackend


def by_piece(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """An element-wise function, of `Pieces` or of ordinary arrays."""
    flat, tree = jax.tree.flatten(args, is_leaf=lambda node: isinstance(node, Pieces))
    count = next((len(each.arrays) for each in flat if isinstance(each, Pieces)), None)
    if count is None:
        return function(*args, **options)
    columns = [each.arrays if isinstance(each, Pieces) else [each] * count for each in flat]
    return Pieces(function(*tree.unflatten(row), **options) for row in zip(*columns, strict=True))


def _operator(function: Callable[..., Any]) -> Any:
    return lambda *operands: by_piece(function, *operands)


@jax.tree_util.register_pytree_node_class
class Pieces:
    """It acts as the flat vector of its arrays' values, one after another. Each keeps its shape and its sharding."""

    ndim = 1

    def __init__(self, arrays: Iterable[Array]) -> None:
        self.arrays = tuple(arrays)

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return self.arrays, None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: Iterable[Array]) -> "Pieces":
        return cls(arrays)

    @property
    def shape(self) -> tuple[int]:
        return (sum(array.size for array in self.arrays),)

    @property
    def dtype(self) -> DType:
        return self.arrays[0].dtype

    def __array_namespace__(self, api_version: str | None = None) -> "_Namespace":
        return _Namespace()

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> Array:
        return np.concatenate([np.ravel(np.asarray(array, dtype)) for array in self.arrays])

    def __getitem__(self, index: int) -> Array:
        """Through the host, since only an error message asks."""
        return np.asarray(self)[index]

    __abs__ = _operator(operator.abs)
    __and__ = _operator(operator.and_)
    __sub__ = _operator(operator.sub)
    __rmul__ = _operator(operator.mul)
    __truediv__ = _operator(operator.truediv)
    __lt__ = _operator(operator.lt)
    __le__ = _operator(operator.le)
    __gt__ = _operator(operator.gt)
    __ge__ = _operator(operator.ge)
    __ne__ = _operator(operator.ne)


def _reduction(function: Callable[[Array], Array], join: Callable[[Array, Array], Array]) -> Any:
    return staticmethod(lambda vector: reduce(join, [function(each) for each in jax.tree.leaves(vector) if each.size]))


class _Namespace:
    """`jax.numpy`, for `Pieces` too. Every function that is not named here is taken to be element-wise."""

    all = _reduction(jnp.all, jnp.logical_and)
    any = _reduction(jnp.any, jnp.logical_or)
    min = _reduction(jnp.min, jnp.minimum)
    max = _reduction(jnp.max, jnp.maximum)

    def __getattr__(self, name: str) -> Any:
        member = getattr(jnp, name)
        return member if isinstance(member, type) else partial(by_piece, member)

    def argmin(self, vector: Array) -> Array:
        return np.argmin(np.asarray(vector))

    def reshape(self, array: Array, shape: tuple[int, ...]) -> Array:
        if not isinstance(array, Pieces):
            return jnp.reshape(array, shape)
        return array if len(shape) == 1 else jnp.reshape(np.asarray(array), shape)


class ShardedBackend(JaxBackend):
    """`shardings` are those of the array or the pieces that it was made from."""

    def __init__(self, vector: Array) -> None:
        arrays = jax.tree.leaves(vector)
        self._settle_on(arrays[0], None)
        self.xp = _Namespace()
        self.shardings = tuple(array.sharding for array in arrays)

    @property
    def description(self) -> str:
        return f"a JAX array on {self.shardings[0].num_devices} devices"

    def holds(self, value: Any) -> bool:
        return isinstance(value, jax.Array | Pieces)

    def free_bytes(self) -> int | None:
        free = super().free_bytes()
        return free if free is None or self.on_host else free * self.shardings[0].num_devices

    def copy(self, array: Array, dtype: DType) -> Array:
        return self.xp.astype(array, dtype, copy=True)

    def as_real(self, flat: Array) -> Array:
        return by_piece(lambda array: jnp.stack([array.real, array.imag], axis=-1), flat)

    def as_complex(self, flat: Array) -> Array:
        return by_piece(lambda array: jax.lax.complex(array[..., 0], array[..., 1]), flat)

    def may_reuse(self, flat: Array) -> bool:
        return all(id(array) not in self._kept for array in flat.arrays)

    def lend(self, function: Callable[..., Any], array: Array, args: Sequence[Any]) -> Any:
        before = [sys.getrefcount(piece) for piece in array.arrays]
        result = function(array, *args)
        after = [sys.getrefcount(piece) for piece in array.arrays]
        for piece, new_references in zip(array.arrays, map(operator.sub, after, before), strict=True):
            self._take_back(piece, new_references)
        return result

    def sample(self, flat: Array, places: Array) -> Array:
        """Each device gives the values that it holds."""
        values = np.zeros(places.shape, flat.dtype)
        offset = 0
        for array in flat.arrays:
            is_inside = (offset <= places) & (places < offset + array.size)
            if is_inside.any():
                index = np.unravel_index(np.where(is_inside, places - offset, 0), array.shape or (1,))
                for shard in array.addressable_shards:
                    _fill_from(shard, index, is_inside, values)
            offset += array.size
        return values


def _fill_from(shard: Any, index: Sequence[Array], is_wanted: Array, values: Array) -> None:
    shape = shard.data.shape or (1,)
    local = [along - (part.start or 0) for along, part in zip(index, shard.index or [slice(None)], strict=True)]
    for along, length in zip(local, shape, strict=True):
        is_wanted = is_wanted & (along >= 0) & (along < length)
    if is_wanted.any():
        with jax.set_mesh(None):  # a mesh of the caller's would not admit one device's array
            taken = _take(shard.data, np.ravel_multi_index(local, shape, mode="clip"))
        values[is_wanted] = np.asarray(taken)[is_wanted]


@jax.jit
def _take(array: Array, places: Array) -> Array:
    return array.reshape(math.prod(array.shape))[places]
