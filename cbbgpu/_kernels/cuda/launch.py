"""Compiles a pass, and launches it on the current device and stream."""

import functools
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from ..._types import Array
from ..interface import NARROW, Pass
from .source import ABSENT, OPTIONS, SCALAR, THREADS, VECTOR, blocks_per_multiprocessor, source

_NULL = np.uintp(0)
_FINISH = Pass("partials", name="finish")


@functools.cache
def _kernel(package: str, definition: Pass, real: str, kinds: tuple[str, ...], capacity: int, device: int) -> Any:
    module = cupy.RawModule(code=source(package, definition, real, kinds, capacity), options=OPTIONS)
    return module.get_function(f"cbbgpu_{definition.name}")


@functools.cache
def _multiprocessors(device: int) -> int:
    return cupy.cuda.Device(device).attributes["MultiProcessorCount"]


class Launcher:
    """Runs one pass over vectors of one size and dtype, with `capacity` rows in S or Y."""

    def __init__(self, package: str, definition: Pass, size: int, real: str, capacity: int) -> None:
        self._package, self._definition, self._capacity = package, definition, capacity
        self._size, self._dtype, self._device = size, np.dtype(real), cupy.cuda.Device().id
        packs = -(-size * self._dtype.itemsize // 16)
        most = blocks_per_multiprocessor(capacity) * _multiprocessors(self._device)
        self._blocks = max(1, min(-(-packs // THREADS), most))
        self._count = definition.count_totals(capacity)
        self._partials = cupy.empty(self._count * self._blocks, np.float64)

    def run(self, args: Sequence[Any], f: Any = None, totals: Array = None) -> None:
        """Given `totals`, it leaves there `f`, if that is on the device, and then the pass's own."""
        kinds = tuple(ABSENT if a is None else VECTOR if isinstance(a, cupy.ndarray) else SCALAR for a in args)
        kernel = _kernel(self._package, self._definition, self._dtype.name, kinds, self._capacity, self._device)
        values = [self._size, self._partials] if self._count else [self._size]
        for name, value in zip(self._definition.arguments, args, strict=True):
            values += self._as_arguments(name, value)
        kernel((self._blocks,), (THREADS,), tuple(values))
        if totals is not None:
            on_device = isinstance(f, cupy.ndarray)
            pointers = (_NULL, _NULL) if not on_device else (f, _NULL) if f.dtype == np.float64 else (_NULL, f)
            counts = map(np.int32, (self._blocks, self._definition.count_sums(self._capacity)))
            finish = _kernel(__package__, _FINISH, "float64", (), 0, self._device)
            finish((self._count,), (THREADS,), (self._partials, *counts, *pointers, totals))

    @np.errstate(over="ignore")
    def _as_arguments(self, name: str, value: Any) -> list[Any]:
        if isinstance(value, cupy.ndarray):
            self._check(value, np.dtype(np.float32) if name in NARROW else self._dtype, name in ("S", "Y"))
            return [value, value.shape[1]] if name in ("S", "Y") else [value]
        if isinstance(value, tuple):  # coefficients, by value
            return [np.array([(value,)], [("values", np.float32, (self._capacity,))])]
        return [_NULL if value is None else self._dtype.type(value) if isinstance(value, float) else value]

    def _check(self, array: Array, dtype: Any, has_rows: bool) -> None:
        """A raw kernel would read whatever it is given."""
        if not (
            (array.shape[1] >= self._size and len(array) == self._capacity if has_rows else array.size == self._size)
            and array.dtype == dtype
            and array.flags.c_contiguous
            and array.data.ptr % array.itemsize == 0
            and (array.device.id == self._device or array.size == 0)
        ):
            raise ValueError(
                f"expected {self._size} contiguous {dtype} values on device {self._device}; got shape "
                f"{array.shape}, strides {array.strides}, {array.dtype} on device {array.device.id}"
            )
