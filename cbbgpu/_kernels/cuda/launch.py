"""Compiles a pass, and launches it on the current device and stream.

Below millions of variables a GPU waits for this code, so whatever can be worked out once is.
"""

import functools
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import cupy
import numpy as np

from ..._types import Array
from ..definition import PART_KINDS, VECTOR_KINDS, Field, Kind, Pass
from ..notice import announce
from .source import (
    ABSENT,
    NARROW,
    OPTIONS,
    SCALAR,
    THREADS,
    blocks_per_multiprocessor,
    finish_source,
    parameters,
    source,
)

NULL = np.uintp(0)
_BLOCK = (THREADS,)
_WARP = (32,)
_FLOAT32 = np.dtype(np.float32)
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


class _CompilerLog:
    """CuPy writes to it only when a kernel is not in its cache."""

    def write(self, text: str) -> None:
        announce()


def compiled(code: str, name: str) -> Any:
    """The function itself, without RawKernel's checks at each call."""
    kernel = cupy.RawKernel(code, f"cbbgpu_{name}", OPTIONS)
    kernel.compile(_CompilerLog())
    return kernel.kernel


@functools.cache
def _kernel(
    package: str,
    definition: Pass[..., Any],
    real: str,
    forms: tuple[tuple[str, str], ...],
    capacity: int,
    parts: int,
    device: int,
) -> tuple[Any, list[Field]]:
    code = source(package, definition, real, dict(forms), capacity, parts)
    return compiled(code, definition.name), parameters(package, definition, dict(forms))


@functools.cache
def _finish(device: int) -> Any:
    return compiled(finish_source(), "finish")


@functools.cache
def multiprocessors(device: int) -> int:
    return cupy.cuda.Device(device).attributes["MultiProcessorCount"]


@functools.lru_cache(maxsize=64)
def _passed(*check: Hashable) -> dict[int, weakref.ref[Array]]:
    """The living arrays that have passed this check, by their ids. One pass's check of a gradient serves the next."""
    return {}


def _rounded(value: float) -> np.float32:
    return np.float32(value if abs(value) <= _LARGEST_FLOAT32 else value * np.inf)


def _kind_of(field: Field, forms: dict[str, str]) -> Kind:
    if field.kind is not Kind.EITHER:
        return field.kind
    return Kind.NARROW if forms.get(field.name) == NARROW else Kind.VECTOR


class Launcher:
    """Runs one pass over vectors of one size and dtype, for arguments of the types of those `like`, and their box."""

    def __init__(self, package: str, definition: Pass[..., Any], size: int, real: str, like: Sequence[Any]) -> None:
        self._size = size
        self._dtype = np.dtype(real)
        self._device = cupy.cuda.Device().id
        capacity = definition.capacity(like)
        packs = -(-size * self._dtype.itemsize // 16)
        blocks = max(
            1, min(-(-packs // THREADS), blocks_per_multiprocessor(definition) * multiprocessors(self._device))
        )
        self._grid = (blocks,)
        self.packing = definition.packing(like)
        vectors = {field.name: field.of(like) for field in definition.fields if field.kind in VECTOR_KINDS}
        forms = {
            name: ABSENT if v is None else SCALAR for name, v in vectors.items() if not isinstance(v, cupy.ndarray)
        }
        either = [field.name for field in definition.fields if field.kind is Kind.EITHER and field.name not in forms]
        forms |= {name: NARROW for name in either if vectors[name].dtype == _FLOAT32}
        parts = definition.parts(like)
        forms |= {field.name: ABSENT for field in definition.fields if field.kind in PART_KINDS and not parts}
        self._kernel, fields = _kernel(package, definition, real, tuple(forms.items()), capacity, parts, self._device)
        if self.packing:
            has_f = int(definition.carries_f)
            self._finish = _finish(self._device)
            self._one_each = (self.packing.size - has_f,)
            self._counts = blocks, self.packing.sums - has_f, has_f
        self._rows_shape = next((field.of(like).shape for field in fields if field.kind is Kind.ROWS), (0, 0))
        self._checked = {
            kind: _passed(kind, size, real, self._device, self._rows_shape if kind is Kind.ROWS else None)
            for kind in VECTOR_KINDS
        }

        # A Python float already goes as a double, and an int as a long long.
        of_box = [field for field in fields if field.argument == len(like) - 1]
        self._box = [self._fixed(field, field.of(like)) for field in of_box]
        fields = fields[: len(fields) - len(of_box)]
        numbered = list(enumerate(fields, start=3))  # after the size, the partials and the length of a row
        self._places = [(field.argument, field.item) for field in fields]
        kinds = [(i, _kind_of(field, forms)) for i, field in numbered if field.kind in VECTOR_KINDS]
        self._vectors = [(i, kind, self._checked[kind]) for i, kind in kinds]
        self._floats = [i for i, field in numbered if field.kind is Kind.REAL and real == "float32"]
        structs = {  # which go by value
            Kind.COEFFICIENTS: np.dtype([("of_row", np.float32, (capacity,))]),
            Kind.EDGES: np.dtype([("of_part", np.int64, (parts + 1,))]),
            Kind.FACTORS: np.dtype([("of_part", np.float32, (parts,))]),
        }
        self._structs = [(i, structs[field.kind]) for i, field in numbered if field.kind in structs]

    def new_partials(self) -> Array:
        """Room for each block's totals."""
        return cupy.empty(self.packing.size * self._grid[0], np.float64) if self.packing else NULL

    def run(self, args: Sequence[Any], partials: Array) -> None:
        values = [self._size, partials, self._rows_shape[1]]
        for place, item in self._places:  # which is quicker than a comprehension
            values.append(args[place] if item is None else args[place][item])
        for i, kind, checked in self._vectors:
            if id(values[i]) not in checked:
                self._check(values[i], kind)
        for i in self._floats:
            values[i] = _rounded(values[i])
        for i, struct in self._structs:
            values[i] = values[i].view(struct)
        self._kernel(self._grid, _BLOCK, (*values, *self._box))

    def finish(self, partials: Array, f: Array, totals: Array) -> None:
        """Leaves the totals in an array or at an address, with an `f` that is on the device."""
        wide, narrow = (NULL, NULL) if f is None else (f, NULL) if f.itemsize == 8 else (NULL, f)
        blocks, sums, has_f = self._counts
        self._finish(self._one_each, _WARP, (partials, blocks, sums, has_f, wide, narrow, totals))

    def _fixed(self, field: Field, value: Any) -> Any:
        if isinstance(value, float):
            return _rounded(value) if self._dtype == _FLOAT32 else value
        self._check(value, field.kind)
        return value

    def _check(self, array: Array, kind: Kind) -> None:
        """A raw kernel would read whatever it is given."""
        dtype = self._dtype if kind is Kind.VECTOR else _FLOAT32
        memory = array.data
        size = self._size
        fits = array.shape == self._rows_shape and array.shape[1] >= size if kind is Kind.ROWS else array.size == size
        is_flat = fits and array.dtype == dtype and array._c_contiguous and memory.ptr % dtype.itemsize == 0
        if not (is_flat and (memory.device_id == self._device or not size)):
            raise ValueError(
                f"expected {size} contiguous {dtype} values on device {self._device}; got shape "
                f"{array.shape}, strides {array.strides}, {array.dtype} on device {array.device.id}"
            )
        checked = self._checked[kind]
        checked[id(array)] = weakref.ref(array, functools.partial(checked.pop, id(array)))
