"""JAX arrays. They are immutable, so each step makes a new one."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np
from array_api_compat import is_jax_array

from .._types import Array
from .base import WROTE_INTO_X, Backend, refuse_traced, with_aux
from .host_memory import free_host_bytes


@partial(jax.jit, static_argnums=1)
def _split(row: Array, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    parts = jax.lax.split(row, [math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _as_gradient(cotangent: Array) -> Array:
    return cotangent.conj() if jax.numpy.iscomplexobj(cotangent) else cotangent


@contextmanager
def standard_promotion() -> Iterator[None]:
    """The caller may have told JAX to refuse any mixing of ranks or dtypes."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class JaxBackend(Backend):
    library = "jax"
    mutable = False

    def __init__(self, array: Array) -> None:
        refuse_traced(array)
        (device,) = array.devices()
        self._settle_on(array, device if array.committed else None)

    def _settle_on(self, array: Array, device: Any) -> None:
        """With no `device`, its own arrays are committed to none, and follow the caller's data wherever it is."""
        is_placed = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
        self._home = min(array.devices(), key=lambda each: each.id) if is_placed else jax.local_devices()[0]
        self.on_host = self._home.platform == "cpu"
        Backend.__init__(self, "jax" if self.on_host else f"jax:{self._home}", jax.numpy, device)
        self._kept: WeakValueDictionary[int, Array] = WeakValueDictionary()  # loans that the caller has held on to

    @property
    def description(self) -> str:
        return f"a JAX array on {self._home}"

    def holds(self, value: Any) -> bool:
        return is_jax_array(value) and (self.device is None or value.devices() == {self._home})

    def own_arithmetic(self) -> AbstractContextManager[Any]:
        return standard_promotion()

    def to_numpy(self, array: Array) -> Array:
        return np.asarray(array)

    def host_copy(self, array: Array) -> Array:
        return np.asarray(array.copy())  # an array that NumPy has read keeps that host copy for as long as it lives

    def product(self, matrix: Any, vector: Array) -> Array:
        with jax.default_matmul_precision("highest"):  # on a GPU the default is TF32
            return super().product(matrix, vector)

    def free_bytes(self) -> int | None:
        if self.on_host:
            return free_host_bytes()
        stats = self._home.memory_stats() or {}
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if stats.get("bytes_limit") else None

    def may_reuse(self, flat: Array) -> bool:
        return id(flat) not in self._kept

    def lend(self, function: Callable[..., Any], array: Array, args: Sequence[Any]) -> Any:
        references = sys.getrefcount(array)
        result = function(array, *args)
        new_references = sys.getrefcount(array) - references
        self._take_back(array, new_references)
        return result

    def _take_back(self, array: Array, new_references: int) -> None:
        if array.is_deleted():
            raise ValueError(f"x was donated, which deletes it: take it out of donate_argnums. {WROTE_INTO_X}")
        if new_references > 0:
            self._kept[id(array)] = array

    def split(self, row: Array, shapes: tuple[tuple[int, ...], ...]) -> Sequence[Array]:
        return _split(row, shapes)

    def differentiate(self, fun: Callable[..., Any], has_aux: bool) -> Callable[..., Any]:
        def value_and_gradient(x: Array, *args: Any) -> tuple[Any, ...]:
            f, pullback, aux = jax.vjp(
                lambda x: with_aux(fun(x, *args)) if has_aux else (fun(x, *args), None), x, has_aux=True
            )
            if is_jax_array(f) and not jax.numpy.issubdtype(f.dtype, jax.numpy.inexact):
                raise TypeError(f"f must be a float to have a gradient; got {f.dtype}")
            # `value_and_grad` makes its 1 on one device, which fails where f is on a mesh with Explicit axes.
            (g,) = pullback(jax.tree.map(jax.numpy.ones_like, f))
            return (f, jax.tree.map(_as_gradient, g), aux)[: 2 + has_aux]

        return value_and_gradient

    def linearise(self, fun: Callable[[Any], Any]) -> Callable[[Array], tuple[Any, Callable[[Array], Array]]]:
        def values_and_pullback(x: Array) -> tuple[Any, Callable[[Array], Array]]:
            values, pullback = jax.vjp(lambda x: jax.numpy.asarray(fun(x)), x)
            return values, lambda v: _as_gradient(pullback(v.astype(values.dtype))[0])

        return values_and_pullback


class TracingBackend(JaxBackend):
    """For code that may be under `jit`, `vmap` or `shard_map`, or on sharded rows, where an array has no one device."""

    def __init__(self, array: Array) -> None:
        self._settle_on(array, None)

    @property
    def description(self) -> str:
        return "a JAX array"

    def holds(self, value: Any) -> bool:
        return isinstance(value, jax.Array)

    def take(self, array: Array) -> Array:
        return jax.numpy.asarray(array)

    def lend(self, function: Callable[..., Any], array: Array, args: Sequence[Any]) -> Any:
        return function(array, *args)
