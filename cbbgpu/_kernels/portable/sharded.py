"""Runs a traced pass on `Pieces`: each device on its own shards, and only the totals cross between them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from ..._backends.jax_sharded import Pieces
from ..._types import Array
from .traced import largest

# From the positions of the elements and the values of a pass's fields: the vectors written, the sums and the norms.
Work: TypeAlias = Callable[[Callable[[int], Array], Sequence[Any]], tuple[Sequence[Array], Array, Array]]
_EVERYWHERE = PartitionSpec()


def on_shards(work: Work, values: Sequence[Any], shardings: Sequence[NamedSharding]) -> tuple[Any, Array, Array]:
    leaves, tree = jax.tree.flatten(values, is_leaf=lambda node: isinstance(node, Pieces))
    is_vector = [isinstance(leaf, Pieces) for leaf in leaves]
    shapes = [array.shape for array in leaves[is_vector.index(True)].arrays]
    outcomes = []
    offset = 0
    for k, (shape, sharding) in enumerate(zip(shapes, shardings, strict=True)):
        run = jax.shard_map(
            partial(_on_one_shard, work, tree, is_vector, offset, shape, sharding.spec),
            mesh=sharding.mesh,
            in_specs=tuple(sharding.spec if each else _EVERYWHERE for each in is_vector),
            out_specs=(sharding.spec, _EVERYWHERE, _EVERYWHERE),
            check_vma=False,
        )
        outcomes.append(run(*(leaf.arrays[k] if isinstance(leaf, Pieces) else leaf for leaf in leaves)))
        offset += math.prod(shape)
    vectors, sums, norms = zip(*outcomes, strict=True)
    total = None if sums[0] is None else sum(sums)
    return _as_pieces(vectors), total, None if norms[0] is None else largest(jnp.stack(norms))


def _as_pieces(by_leaf: Sequence[Sequence[Array]]) -> list[Pieces | None]:
    return [None if arrays[0] is None else Pieces(arrays) for arrays in zip(*by_leaf, strict=True)]


def _on_one_shard(
    work: Work, tree: Any, is_vector: list[bool], offset: int, shape: tuple[int, ...], spec: PartitionSpec, *leaves: Any
) -> tuple[Any, Array, Array]:
    local = leaves[is_vector.index(True)].shape
    flat = [leaf.ravel() if each else leaf for leaf, each in zip(leaves, is_vector, strict=True)]
    vectors, sums, norms = work(lambda _: offset + _positions(local, shape, spec), tree.unflatten(flat))
    axes = tuple(jax.tree.leaves(tuple(spec)))  # along any other, the devices hold copies
    if sums is not None:
        sums = jax.lax.psum(sums, axes)
    if norms is not None:
        has_nan = jax.lax.psum(jnp.isnan(norms).astype(norms.dtype), axes) > 0
        norms = jnp.where(has_nan, jnp.nan, jax.lax.pmax(norms, axes))
    return jax.tree.map(lambda vector: vector.reshape(local), vectors), sums, norms


def _positions(local: tuple[int, ...], shape: tuple[int, ...], spec: PartitionSpec) -> Array:
    """Of a shard's elements, in the flattened array."""
    index = jnp.zeros(local, int)
    for axis, length in enumerate(shape):
        names = spec[axis] if axis < len(spec) else None
        first = 0 if names is None else jax.lax.axis_index(names).astype(int) * local[axis]
        index = index * length + first + jax.lax.broadcasted_iota(index.dtype, local, axis)
    return index.ravel()
