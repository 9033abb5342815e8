"""Runs a CUDA pass: one launch, and for its totals a second launch, one copy and one wait."""

from collections.abc import Callable
from typing import Any

import cupy
import cupyx
import numpy as np

from ..interface import Kernels, Pass
from .launch import Launcher


class CudaKernels(Kernels):
    name = "fused"

    def __init__(self, size: int, real: str) -> None:
        self._size, self._real = size, real

    def bind(self, definition: Pass) -> Callable[..., Any]:
        launcher, count = Launcher(__package__, definition, self._size, self._real), definition.count_totals()

        def write(*args: Any) -> Any:
            launcher.run(args)
            return args[-1]

        if not count:
            return write
        on_device, pinned = cupy.empty(1 + count, np.float64), cupyx.empty_pinned(1 + count, np.float64)

        def reduce(*args: Any) -> Any:
            f, reads, outs = definition.split(args)
            if isinstance(f, cupy.ndarray) and f.dtype not in (np.float32, np.float64):
                f = f.astype(np.float64)
            launcher.run((*reads, *outs), f, on_device)
            fetched, *totals = on_device.get(out=pinned).tolist()
            return definition.outcome(fetched if isinstance(f, cupy.ndarray) else f, outs, totals)

        return reduce
