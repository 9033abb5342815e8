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

from ..._backends import Backend
from ..._types import Array
from ..definition import Box, Pass
from ..pyramid.levels import Plan, Pyramids
from ..pyramid.waves import WaveKernel, WavePyramids
from .launch import Launcher
from .pyramid import CudaWaves

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_current_stream = cupy.cuda.get_current_stream


class CudaKernels:
    name = "fused"

    def __init__(self, size: int, real: str) -> None:
        self._size = size
        self._real = real

    def bind(self, definition: Pass[..., Any], box: Box) -> Callable[..., Any]:
        return _BoundPass(definition, box, self._size, self._real).run

    def pyramids(self, backend: Backend, plan: Plan, weights: Array) -> Pyramids:
        return WavePyramids(self.waves(), backend, plan, weights)

    def waves(self) -> WaveKernel:
        return CudaWaves()

    def close(self) -> None:
        pass


class _BoundPass:
    def __init__(self, definition: Pass[..., Any], box: Box, size: int, real: str) -> None:
        self._definition = definition
        self._box = box
        self._size = size
        self._real = real
        self._launcher: Launcher | None = None

    def run(self, *args: Any) -> Any:
        definition = self._definition
        launcher = self._launcher or self._prepare(args)
        launcher.run(args, self._partials)
        if not (launcher.packing and definition.wants_totals):
            return definition.outcome_in_place(args, None)
        f: Any = args[0] if definition.carries_f else None
        on_device = None
        if type(f) is cupy.ndarray:
            on_device = f if f.dtype in _FLOATS else f.astype(np.float64)
            f = None
        stream = _current_stream()
        try:
            launcher.finish(self._partials, on_device, self._address)
        finally:
            stream.synchronize()  # even after Ctrl-C, or the kernel could write into memory that has been given away
        totals = launcher.packing.unpack(self._pinned, f)
        return definition.outcome_in_place(args, totals) if definition.writes else totals

    def _prepare(self, like: Sequence[Any]) -> Launcher:
        launcher = Launcher(__package__, self._definition, self._size, self._real, (*like, self._box))
        self._partials = launcher.new_partials()
        if launcher.packing:
            self._pinned = cupyx.empty_pinned(launcher.packing.size, np.float64)
            self._address = np.uintp(self._pinned.ctypes.data)
        self._launcher = launcher
        return launcher
