"""Compiles a pass, and launches it on the current device and stream. Below millions of variables a GPU waits for this
code, so whatever can be worked out once is."""

import functools
import weakref
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from ..._types import Array
from ..interface import NARROW, Pass
from .source import ABSENT, OPTIONS, SCALAR, THREADS, VECTOR, blocks_per_multiprocessor, source

_NULL, _BLOCK = np.uintp(0), (THREADS,)
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
_REMEMBERED = 64  # arrays
_FINISH = Pass("partials", name="finish")


@functools.cache
def _kernel(package: str, definition: Pass, real: str, kinds: tuple[str, ...], capacity: int, device: int) -> Any:
    """The function itself, without RawKernel's checks at each call."""
    module = cupy.RawModule(code=source(package, definition, real, kinds, capacity), options=OPTIONS)
    return module.get_function(f"cbbgpu_{definition.name}").kernel


@functools.cache
def _multiprocessors(device: int) -> int:
    return cupy.cuda.Device(device).attributes["MultiProcessorCount"]


class Launcher:
    """Runs one pass over vectors of one size and dtype, for arguments of the types of those `like`."""

    def __init__(self, package: str, definition: Pass, size: int, real: str, like: Sequence[Any]) -> None:
        self._size, self._dtype, self._device = size, np.dtype(real), cupy.cuda.Device().id
        self._capacity = capacity = definition.capacity(like)
        packs = -(-size * self._dtype.itemsize // 16)
        most = blocks_per_multiprocessor(definition) * _multiprocessors(self._device)
        blocks = max(1, min(-(-packs // THREADS), most))
        self.count, self._grid = definition.count_totals(capacity), (blocks,)
        self._one_each, self._blocks, self._sums = (self.count,), blocks, definition.count_sums(capacity)
        kinds = tuple(ABSENT if a is None else VECTOR if isinstance(a, cupy.ndarray) else SCALAR for a in like)
        self._kernel = _kernel(package, definition, real, kinds, capacity, self._device)
        self._finish = _kernel(__package__, _FINISH, "float64", (), 0, self._device) if self.count else None

        # Where the arguments that need work stand. A Python float already goes as a double, and an int as a long long.
        named = list(enumerate(zip(definition.arguments, like, strict=True)))
        self._rows = [i for i, (name, _) in named if name in ("S", "Y")]
        self._vectors = [
            (i, _FLOAT32 if name in NARROW else self._dtype)
            for i, (name, _) in named
            if kinds[i] == VECTOR and i not in self._rows
        ]
        self._checked: dict[int, tuple[weakref.ref[Array], Any]] = {}
        self._absent = [i for i, kind in enumerate(kinds) if kind == ABSENT]
        self._floats = [i for i, (_, value) in named if isinstance(value, float) and real == "float32"]
        self._coefficients = [i for i, (_, value) in named if isinstance(value, tuple)]
        self._struct = np.dtype([("values", np.float32, (capacity,))])

    def new_partials(self) -> Array:
        """Room for each block's totals, or None."""
        return cupy.empty(self.count * self._grid[0], np.float64) if self.count else None

    def run(self, args: Sequence[Any], partials: Array) -> None:
        size, device, values, checked = self._size, self._device, list(args), self._checked
        for i, dtype in self._vectors:
            array = args[i]
            known = checked.get(id(array))
            if known is None or known[0]() is not array or known[1] is not dtype:
                self._check(array, dtype)
        for i in self._absent:
            values[i] = _NULL
        for i in self._floats:
            values[i] = np.float32(args[i] if abs(args[i]) <= _LARGEST_FLOAT32 else args[i] * np.inf)
        for i in self._coefficients:  # by value
            values[i] = np.array([(args[i],)], self._struct)
        for i in self._rows:
            rows = args[i]
            is_whole = rows.shape[0] == self._capacity and rows.shape[1] >= size and rows._c_contiguous
            if not (is_whole and rows.dtype == _FLOAT32 and rows.data.device_id == device):
                raise self._refusal(rows, _FLOAT32)
            values.insert(i + 1, rows.shape[1])
        self._kernel(self._grid, _BLOCK, (size, *values) if partials is None else (size, partials, *values))

    def finish(self, partials: Array, f: Array, totals: Array) -> None:
        """Leaves in `totals`, an array or an address, an `f` that is on the device and then the pass's own."""
        wide, narrow = (_NULL, _NULL) if f is None else (f, _NULL) if f.dtype == _FLOAT64 else (_NULL, f)
        self._finish(self._one_each, _BLOCK, (partials, self._blocks, self._sums, wide, narrow, totals))  # type: ignore[misc]

    def _check(self, array: Array, dtype: Any) -> None:
        """A raw kernel would read whatever it is given."""
        memory, is_flat = array.data, array.size == self._size and array.dtype == dtype and array._c_contiguous
        if not (is_flat and memory.ptr % dtype.itemsize == 0 and (memory.device_id == self._device or not self._size)):
            raise self._refusal(array, dtype)
        if len(self._checked) > _REMEMBERED:
            self._checked.clear()
        self._checked[id(array)] = weakref.ref(array), dtype

    def _refusal(self, array: Array, dtype: Any) -> ValueError:
        return ValueError(
            f"expected {self._size} contiguous {dtype} values on device {self._device}; got shape "
            f"{array.shape}, strides {array.strides}, {array.dtype} on device {array.device.id}"
        )
