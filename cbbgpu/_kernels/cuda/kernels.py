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

from ..._types import Array
from ..interface import Kernels, Pass
from .launch import Launcher

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_current_stream = cupy.cuda.get_current_stream


class CudaKernels(Kernels):
    name = "fused"

    def __init__(self, size: int, real: str) -> None:
        self._size, self._real = size, real

    def bind(self, definition: Pass) -> Callable[..., Any]:
        return _BoundPass(definition, self._size, self._real).run


class _BoundPass:
    def __init__(self, definition: Pass, size: int, real: str) -> None:
        self._definition, self._size, self._real = definition, size, real
        self._prepared: dict[tuple[type, ...], tuple[Launcher, Array, Array, Any]] = {}
        self._writes_last = definition.writes == definition.arguments[-1:]

    def run(self, *args: Any) -> Any:
        definition = self._definition
        arguments = args[1:] if definition.carries_f else args
        types = (*map(type, arguments),)
        launcher, partials, pinned, address = self._prepared.get(types) or self._prepare(types, arguments)
        launcher.run(arguments, partials)
        if not definition.wants_totals:
            return args[-1] if self._writes_last else definition.outcome(None, definition.written(arguments), [])
        f = args[0] if definition.carries_f and type(args[0]) is cupy.ndarray else None
        stream = _current_stream()
        try:
            launcher.finish(partials, f if f is None or f.dtype in _FLOATS else f.astype(np.float64), address)
        finally:
            stream.synchronize()  # even after Ctrl-C, or the kernel could write into memory that has been given away
        totals = pinned.tolist()
        if not definition.carries_f:
            return definition.outcome(None, definition.written(arguments), totals[1:])
        if f is None:
            totals[0] = args[0]
        return totals

    def _prepare(self, types: tuple[type, ...], like: Sequence[Any]) -> tuple[Launcher, Array, Array, Any]:
        launcher = Launcher(__package__, self._definition, self._size, self._real, like)
        pinned = cupyx.empty_pinned(1 + launcher.count, np.float64)
        self._prepared[types] = launcher, launcher.new_partials(), pinned, np.uintp(pinned.ctypes.data)
        return self._prepared[types]
