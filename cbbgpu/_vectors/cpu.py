"""The fused CPU kernel set."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backends.host_memory import last_level_cache_bytes
from .._types import Array, DType
from . import cpu_passes
from .kernels import MOST_TOTALS, Box, typed
from .threads import count_blocks, run_blocks

# A trial point of this many bytes would not stay in cache for the objective, so it is written straight to memory.
STREAMING_FROM = 0.75 * (last_level_cache_bytes() or 32 << 20)


class CpuKernels:
    name = "fused"

    def __init__(self, size: int, dtype: DType) -> None:
        self._size, self._blocks, self._real = size, count_blocks(size), np.dtype(dtype).type
        self._totals = np.empty((self._blocks, MOST_TOTALS))

    def step(self, x: Array, g: Array, step: float, out: Array) -> Array:
        return self._write(cpu_passes.step, out, x, g, *typed(self._real, step))

    def step_box(self, x: Array, g: Array, step: float, t: float, box: Box, out: Array) -> Array:
        return self._write(cpu_passes.step_box, out, x, g, *typed(self._real, t * step, t, *box))

    def measure(self, f: Array, g: Array, g_new: Array) -> Sequence[float]:
        return [f, *self._reduce(cpu_passes.measure, 3, 1, g, g_new)]

    def measure_box(
        self, f: Array, x: Array, g: Array, g_new: Array, step: float, t: float, box: Box
    ) -> Sequence[float]:
        return [f, *self._reduce(cpu_passes.measure_box, 4, 3, x, g, g_new, *typed(self._real, t * step, t, *box))]

    def measure_scaled(self, f: Array, g: Array, g_new: Array, p: Array, p_new: Array) -> Sequence[float]:
        return [f, *self._reduce(cpu_passes.measure_scaled, 3, 2, g, g_new, p, p_new)]

    def products(self, u: Array, v: Array) -> Sequence[float]:
        return self._reduce(cpu_passes.products, 3, 1, u, v)

    def _write(self, kernel: Callable[..., None], out: Array, *args: Any) -> Array:
        streaming = out.nbytes >= STREAMING_FROM and out.ctypes.data % 16 == 0
        run_blocks(kernel, self._blocks, self._size, *args, out, streaming)
        return out

    def _reduce(self, kernel: Callable[..., None], sums: int, maxima: int, *args: Any) -> list[float]:
        run_blocks(kernel, self._blocks, self._size, self._totals, *args)
        combined = np.empty(sums + maxima)
        cpu_passes.combine(self._totals, sums, combined)
        return combined.tolist()
