"""The kernels in the array API standard alone: the reference for the fused ones."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._backends import Backend
from .._types import Array, DType
from .kernels import Box

# A trial may overflow; the line search deals with it.
_quietly = np.errstate(all="ignore")


class PortableKernels:
    name = "portable"

    def __init__(self, backend: Backend, size: int, dtype: DType) -> None:
        self._backend, self._xp, self._size, self._dtype = backend, backend.xp, size, dtype
        self._sup, self._wide = backend.sup_norm, backend.widest_float
        self._widen = self._wide != dtype
        self._constants: dict[float, Array] = {}

    @_quietly
    def step(self, x: Array, g: Array, step: float, out: Array) -> Array:
        return self._map(lambda x, g: x - step * g, out, x, g)

    @_quietly
    def step_box(self, x: Array, g: Array, step: float, t: float, box: Box, out: Array) -> Array:
        return self._map(lambda *parts: self._trial(step, t, *parts), out, x, g, *self._on_device(box))

    @_quietly
    def measure(self, f: Array, g: Array, g_new: Array) -> Sequence[float]:
        def terms(g: Array, g_new: Array) -> list[Array]:
            g, g_new, y = self._widened(g, g_new, g_new - g)
            return [g_new @ g_new, g @ y, y @ y, self._sup(g_new)]

        return self._reduce(terms, 3, 1, f, g, g_new)

    @_quietly
    def measure_box(
        self, f: Array, x: Array, g: Array, g_new: Array, step: float, t: float, box: Box
    ) -> Sequence[float]:
        xp = self._xp

        def terms(x: Array, g: Array, g_new: Array, lower: Array, upper: Array, weights: Array) -> list[Array]:
            z = self._trial(step, t, x, g, lower, upper, weights)
            s, y = z - x, g_new - g
            on_bound, moved = (z == lower) | (z == upper), z != x
            y_free = xp.where(on_bound & ~moved, self._constant(0.0), y)
            below, above = lower - z, upper - z
            grad_norm = direction_norm = self._sup(self._clip(-g_new, below, above))
            s_scaled, y_scaled = s, y_free
            if weights is not None:
                s_scaled, y_scaled = s / weights, weights * y_free
                direction_norm = self._sup(self._clip(-(weights * g_new), below, above))
            blocked = xp.astype(xp.any(on_bound & moved), self._wide)
            g, s, y, y_free, s_scaled, y_scaled = self._widened(g, s, y, y_free, s_scaled, y_scaled)
            return [g @ s, s @ s_scaled, s @ y, y_free @ y_scaled, *self._widened(grad_norm, direction_norm), blocked]

        return self._reduce(terms, 4, 3, f, x, g, g_new, *self._on_device(box))

    @_quietly
    def measure_scaled(self, f: Array, g: Array, g_new: Array, p: Array, p_new: Array) -> Sequence[float]:
        def terms(g: Array, g_new: Array, p: Array, p_new: Array) -> list[Array]:
            g_new, p, p_new, y, scaled_y = self._widened(g_new, p, p_new, g_new - g, p_new - p)
            return [g_new @ p_new, p @ y, y @ scaled_y, self._sup(g_new), self._sup(p_new)]

        return self._reduce(terms, 3, 2, f, g, g_new, p, p_new)

    @_quietly
    def products(self, u: Array, v: Array) -> Sequence[float]:
        def terms(u: Array, v: Array) -> list[Array]:
            u, v = self._widened(u, v)
            return [u @ u, u @ v, v @ v, self._sup(u)]

        return self._reduce(terms, 3, 1, 0.0, u, v)[1:]

    def _trial(self, step: float, t: float, x: Array, g: Array, lower: Array, upper: Array, weights: Array) -> Array:
        if t < 1:
            # Shrinking the box about x, and not the step after it, survives a full step that overflows.
            lower, upper = self._xp.maximum(x + t * (lower - x), lower), self._xp.minimum(x + t * (upper - x), upper)
        return self._clip(x - (t * step) * (g if weights is None else weights * g), lower, upper)

    def _clip(self, values: Array, lower: Array, upper: Array) -> Array:
        return self._xp.minimum(self._xp.maximum(values, lower), upper)  # the library's own clip waits on CuPy

    def _widened(self, *arrays: Array) -> Sequence[Array]:
        return [self._xp.astype(array, self._wide) for array in arrays] if self._widen else arrays

    def _constant(self, value: float) -> Array:
        if value not in self._constants:
            self._constants[value] = self._xp.asarray(value, dtype=self._dtype, device=self._backend.device)
        return self._constants[value]

    def _on_device(self, box: Box) -> list[Array]:
        return [self._constant(part) if isinstance(part, float) else part for part in box]

    def _chunks(self, arrays: Sequence[Array]) -> Iterator[tuple[slice, list[Array]]]:
        for start in range(0, self._size, self._backend.chunk):
            where = slice(start, min(start + self._backend.chunk, self._size))
            yield where, [array if array is None or array.ndim == 0 else array[where] for array in arrays]

    def _map(self, function: Callable[..., Array], out: Array, *arrays: Array) -> Array:
        if not self._backend.mutable:
            return function(*arrays)
        if self._size <= self._backend.chunk:
            out[...] = function(*arrays)
        else:
            for where, parts in self._chunks(arrays):
                out[where] = function(*parts)
        return out

    def _reduce(self, terms: Callable[..., list[Array]], sums: int, maxima: int, f: Any, *arrays: Array) -> list[float]:
        if self._size == 0:
            return [float(f)] + [0.0] * (sums + maxima)
        if self._size <= self._backend.chunk:
            totals = terms(*arrays)
        else:
            chunks = (terms(*parts) for _, parts in self._chunks(arrays))
            totals = next(chunks)
            for more in chunks:
                pairs = enumerate(zip(totals, more, strict=True))
                totals = [a + b if i < sums else self._xp.maximum(a, b) for i, (a, b) in pairs]
        if isinstance(f, float):
            return [f, *self._backend.fetch(totals)]
        return self._backend.fetch([self._xp.astype(f, self._wide), *totals])
