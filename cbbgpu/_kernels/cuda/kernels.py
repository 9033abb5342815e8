"""Runs a CUDA pass: one launch, and for its totals a second launch and one wait.

That second launch writes straight into pinned host memory. With unified addressing, which every 64-bit CUDA platform
has, such memory is mapped into every device at its host address, and the host may read it once the stream is idle
(CUDA Runtime API, "Unified Addressing": "Automatic Mapping of Host Allocated Host Memory").
"""

from collections.abc import Callable, Sequence
from typing import Any

import cupy
import cupyx
import numpy as np

from ..interface import Kernels, Pass
from .launch import Launcher

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))


class CudaKernels(Kernels):
    name = "fused"

    def __init__(self, size: int, real: str) -> None:
        self._size, self._real = size, real

    def bind(self, definition: Pass) -> Callable[..., Any]:
        size, real, carries_f = self._size, self._real, definition.carries_f
        by_types: dict[tuple[type, ...], _Prepared] = {}

        def run(*args: Any) -> Any:
            arguments = args[1:] if carries_f else args
            types = tuple(map(type, arguments))
            if types not in by_types:
                by_types[types] = _Prepared(definition, size, real, arguments)
            return by_types[types].run(args[0] if carries_f else None, arguments)

        return run


class _Prepared:
    def __init__(self, definition: Pass, size: int, real: str, like: Sequence[Any]) -> None:
        self._definition, self._launcher = definition, Launcher(__package__, definition, size, real, like)
        self._partials = self._launcher.new_partials()
        if definition.wants_totals:
            self._totals = cupyx.empty_pinned(1 + self._launcher.count, np.float64)
            self._address = np.uintp(self._totals.ctypes.data)

    def run(self, f: Any, arguments: Sequence[Any]) -> Any:
        definition, launcher = self._definition, self._launcher
        launcher.run(arguments, self._partials)
        if not definition.wants_totals:
            return definition.outcome(None, definition.written(arguments), [])
        on_device = f if type(f) is cupy.ndarray else None
        if on_device is not None and f.dtype not in _FLOATS:
            on_device = f.astype(np.float64)
        stream = cupy.cuda.get_current_stream()
        try:
            launcher.finish(self._partials, on_device, self._address)
        finally:
            stream.synchronize()  # even after Ctrl-C, or the kernel could write into memory that has been given away
        totals = self._totals.tolist()
        if definition.carries_f:
            totals[0] = f if on_device is None else totals[0]
            return totals
        return definition.outcome(None, definition.written(arguments), totals[1:])
