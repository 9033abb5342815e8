"""Compiles CUDA sources written on `packs.cuh`, and launches them on the current device and stream."""

import functools
from importlib.resources import files
from typing import Any

import cupy
import numpy as np

from .._types import Array, DType
from .kernels import MOST_TOTALS

THREADS = 256
_BLOCKS_PER_MULTIPROCESSOR = 3
NULL = np.uintp(0)


def source(package: str, file: str) -> str:
    """With the header pasted in, so that CuPy's cache sees a change to either."""
    header = files("cbbgpu._vectors").joinpath("packs.cuh").read_text()
    return files(package).joinpath(file).read_text().replace('#include "packs.cuh"', header)


@functools.cache
def _module(package: str, file: str, real: str) -> Any:
    return cupy.RawModule(code=source(package, file), options=("--std=c++17", "--fmad=false", f"-DREAL={real}"))


@functools.cache
def _kernel(package: str, file: str, real: str, name: str, device: int) -> Any:
    return _module(package, file, real).get_function(f"cbbgpu_{name}")


@functools.cache
def _most_blocks(device: int) -> int:
    return _BLOCKS_PER_MULTIPROCESSOR * cupy.cuda.Device(device).attributes["MultiProcessorCount"]


class Launcher:
    """Runs one file's kernels over arrays of one size and dtype."""

    def __init__(self, package: str, file: str, size: int, dtype: DType) -> None:
        self._size, self._dtype, self._device = size, np.dtype(dtype), cupy.cuda.Device().id
        self._file = (package, file, {"float32": "float", "float64": "double"}[self._dtype.name])
        packs = -(-size * self._dtype.itemsize // 16)
        self._blocks = max(1, min(-(-packs // THREADS), _most_blocks(self._device)))
        self._partials = cupy.empty(MOST_TOTALS * self._blocks, np.float64)

    def run(self, name: str, *args: Any) -> None:
        self._check(args)
        self._launch(name, self._blocks, self._size, *args)

    def reduce(self, name: str, sums: int, maxima: int, f: Any, out: Array, *args: Any) -> None:
        """Leaves `f`, if it is on the device, and then the totals in `out`."""
        self._check(args)
        self._launch(name, self._blocks, self._size, self._partials, *args)
        pointers = (NULL, NULL) if isinstance(f, float) else (f, NULL) if f.dtype == np.float64 else (NULL, f)
        counts = map(np.int32, (self._blocks, sums, sums + maxima))
        self._launch("finish", 1, self._partials, *counts, *pointers, out)

    def _launch(self, name: str, blocks: int, *args: Any) -> None:
        _kernel(*self._file, name, self._device)((blocks,), (THREADS,), args)

    def _check(self, args: tuple[Any, ...]) -> None:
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
