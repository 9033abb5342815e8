"""Compiles a pass, and launches it on the current device and stream."""

import functools
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from ..._types import Array
from ..interface import Pass, typed
from .source import ABSENT, OPTIONS, SCALAR, THREADS, VECTOR, source

_BLOCKS_PER_MULTIPROCESSOR = 3
_NULL = np.uintp(0)
_FINISH = Pass("partials", name="finish")


@functools.cache
def _kernel(package: str, definition: Pass, real: str, kinds: tuple[str, ...], device: int) -> Any:
    module = cupy.RawModule(code=source(package, definition, real, kinds), options=OPTIONS)
    return module.get_function(f"cbbgpu_{definition.name}")


@functools.cache
def _most_blocks(device: int) -> int:
    return _BLOCKS_PER_MULTIPROCESSOR * cupy.cuda.Device(device).attributes["MultiProcessorCount"]


class Launcher:
    """Runs one pass over vectors of one size and dtype."""

    def __init__(self, package: str, definition: Pass, size: int, real: str) -> None:
        self._package, self._definition = package, definition
        self._size, self._dtype, self._device = size, np.dtype(real), cupy.cuda.Device().id
        packs = -(-size * self._dtype.itemsize // 16)
        self._blocks = max(1, min(-(-packs // THREADS), _most_blocks(self._device)))
        self._count = definition.count_totals()
        self._partials = cupy.empty(self._count * self._blocks, np.float64)

    def run(self, args: Sequence[Any], f: Any = None, totals: Array = None) -> None:
        """A pass with totals leaves `f`, if it is on the device, and then its own in `totals`."""
        self._check(args)
        kinds = tuple(ABSENT if a is None else VECTOR if isinstance(a, cupy.ndarray) else SCALAR for a in args)
        kernel = _kernel(self._package, self._definition, self._dtype.name, kinds, self._device)
        args = [_NULL if value is None else value for value in typed(self._dtype.type, *args)]
        kernel((self._blocks,), (THREADS,), (self._size, *[self._partials] * bool(self._count), *args))
        if self._count:
            on_device = isinstance(f, cupy.ndarray)
            pointers = (_NULL, _NULL) if not on_device else (f, _NULL) if f.dtype == np.float64 else (_NULL, f)
            counts = map(np.int32, (self._blocks, self._count - len(self._definition.norms), self._count))
            finish = _kernel(__package__, _FINISH, "float64", (), self._device)
            finish((1,), (THREADS,), (self._partials, *counts, *pointers, totals))

    def _check(self, args: Sequence[Any]) -> None:
        """A raw kernel would read whatever it is given."""
        for array in args:
            if isinstance(array, cupy.ndarray) and not (
                array.size == self._size
                and array.dtype == self._dtype
                and array.flags.c_contiguous
                and array.data.ptr % array.itemsize == 0
                and (array.device.id == self._device or array.size == 0)
            ):
                raise ValueError(
                    f"expected {self._size} contiguous {self._dtype} values on device {self._device}; got shape "
                    f"{array.shape}, strides {array.strides}, {array.dtype} on device {array.device.id}"
                )
