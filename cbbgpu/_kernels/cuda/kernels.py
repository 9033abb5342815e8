"""Runs a CUDA pass: one launch, and for its totals a second launch, one copy and one wait."""

import functools
from collections.abc import Callable
from typing import Any

import cupy
import cupyx
import numpy as np

from ..._types import Array
from ..interface import Kernels, Pass
from .launch import Launcher


class CudaKernels(Kernels):
    name = "fused"

    def __init__(self, size: int, real: str) -> None:
        self._size, self._real = size, real

    def bind(self, definition: Pass) -> Callable[..., Any]:
        size, real = self._size, self._real

        @functools.cache
        def prepared(capacity: int) -> tuple[Launcher, Array, Array]:
            count = 1 + definition.count_totals(capacity)
            launcher = Launcher(__package__, definition, size, real, capacity)
            return launcher, cupy.empty(count, np.float64), cupyx.empty_pinned(count, np.float64)

        def run(*args: Any) -> Any:
            f, arguments = definition.split(args)
            launcher, on_device, pinned = prepared(definition.capacity(arguments))
            if not definition.wants_totals:
                launcher.run(arguments)
                return definition.outcome(None, definition.written(arguments), [])
            if isinstance(f, cupy.ndarray) and f.dtype not in (np.float32, np.float64):
                f = f.astype(np.float64)
            launcher.run(arguments, f, on_device)
            fetched, *totals = on_device.get(out=pinned).tolist()
            return definition.outcome(
                fetched if isinstance(f, cupy.ndarray) else f, definition.written(arguments), totals
            )

        return run
