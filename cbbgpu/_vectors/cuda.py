"""The fused CUDA kernel set: three launches, one copy and one wait per evaluation."""

from collections.abc import Sequence
from typing import Any

import cupy
import cupyx
import numpy as np

from .._types import Array, DType
from .cuda_launch import NULL, Launcher
from .kernels import MOST_TOTALS, Box, typed


class CudaKernels:
    name = "fused"

    def __init__(self, size: int, dtype: DType) -> None:
        self._launcher = Launcher("cbbgpu._vectors", "kernels.cu", size, dtype)
        self._real = np.dtype(dtype).type
        self._totals = cupy.zeros(1 + MOST_TOTALS, np.float64)
        self._pinned = cupyx.empty_pinned(1 + MOST_TOTALS, np.float64)

    def step(self, x: Array, g: Array, step: float, out: Array) -> Array:
        self._launcher.run("step", x, g, *typed(self._real, step), out)
        return out

    def step_box(self, x: Array, g: Array, step: float, t: float, box: Box, out: Array) -> Array:
        self._launcher.run("step_box", x, g, *self._box_arguments(step, t, box), out)
        return out

    def measure(self, f: Array, g: Array, g_new: Array) -> Sequence[float]:
        return self._reduce("measure", 3, 1, f, g, g_new)

    def measure_box(
        self, f: Array, x: Array, g: Array, g_new: Array, step: float, t: float, box: Box
    ) -> Sequence[float]:
        return self._reduce("measure_box", 4, 3, f, x, g, g_new, *self._box_arguments(step, t, box))

    def measure_scaled(self, f: Array, g: Array, g_new: Array, p: Array, p_new: Array) -> Sequence[float]:
        return self._reduce("measure_scaled", 3, 2, f, g, g_new, p, p_new)

    def products(self, u: Array, v: Array) -> Sequence[float]:
        return self._reduce("products", 3, 1, 0.0, u, v)[1:]

    def _box_arguments(self, step: float, t: float, box: Box) -> list[Any]:
        lower, upper = ((NULL, bound) if isinstance(bound, float) else (bound, 0.0) for bound in box[:2])
        return typed(self._real, t * step, t, *lower, *upper, NULL if box.weights is None else box.weights)

    def _reduce(self, name: str, sums: int, maxima: int, f: Any, *args: Any) -> list[float]:
        if not isinstance(f, float) and f.dtype not in (np.float32, np.float64):
            f = f.astype(np.float64)
        self._launcher.reduce(name, sums, maxima, f, self._totals, *args)
        self._totals.get(out=self._pinned)
        totals = self._pinned[: 1 + sums + maxima].tolist()
        if isinstance(f, float):
            totals[0] = f
        return totals
