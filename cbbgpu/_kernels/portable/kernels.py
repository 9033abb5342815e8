"""Runs a portable pass, a chunk at a time. Each is a pure function, which returns what its declaration says."""

import operator
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._backends import Backend
from ..._records.totals import Packing, PartSums, RowSums, fields_of
from ..._types import Array
from ..definition import VECTOR_KINDS, Box, Field, Kind, Pass
from ..pyramid.levels import Plan, Pyramids
from . import conjugate, gradient, operators, pairs, probes
from .arithmetic import Arithmetic, NumpyArithmetic
from .pyramid import ArrayPyramids

PASSES = vars(gradient) | vars(conjugate) | vars(pairs) | vars(probes) | vars(operators)
NUMPY_CHUNK = 8192  # temporaries stay in cache, and BLAS starts no threads for a dot product of this length
_widened = operator.methodcaller("astype", np.float64)


def _chunk_length(backend: Backend) -> int:
    """It bounds the temporaries."""
    if not backend.mutable:
        return sys.maxsize
    if backend.library == "numpy":
        return NUMPY_CHUNK
    return 1 << 18 if backend.on_host else 1 << 23


def taken_apart(definition: Pass[..., Any], outcome: Any) -> tuple[Sequence[Array], Any]:
    """The vectors and the totals that an implementation returned."""
    if definition.totals is None:
        return outcome if len(definition.writes) > 1 else (outcome,), None
    return (outcome[:-1], outcome[-1]) if definition.writes else ((), outcome)


def _to_host(record: type, name: str) -> Callable[[Any], Any]:
    """For one of NumPy's totals."""
    if name in fields_of(record, RowSums):
        return _widened
    return partial(np.array, dtype=np.float64) if name in fields_of(record, PartSums) else float


class PortableKernels:
    name = "portable"

    def __init__(self, backend: Backend, size: int, real: str) -> None:
        self._ops = (NumpyArithmetic if backend.library == "numpy" else Arithmetic)(backend, real)
        self._size = size

    def bind(self, definition: Pass[..., Any], box: Box) -> Callable[..., Any]:
        bound = _BoundPass(self._ops, self._size, definition, box)
        is_small = self._ops.backend.library == "numpy" and 0 < self._size <= _chunk_length(self._ops.backend)
        if is_small:  # `own_arithmetic`, in the form that costs least
            return np.errstate(all="ignore")(bound.run_at_once)

        def run(*args: Any) -> Any:
            with self._ops.backend.own_arithmetic():
                return bound.run_in_chunks(*args)

        return run

    def pyramids(self, backend: Backend, plan: Plan, weights: Array) -> Pyramids:
        return ArrayPyramids(backend, plan)

    def close(self) -> None:
        pass


class _BoundPass:
    def __init__(self, ops: Arithmetic, size: int, definition: Pass[..., Any], box: Box) -> None:
        self._ops = ops
        self._size = size
        self._definition = definition
        self._box = (box,)
        self._function = PASSES[definition.name]
        self._pick = definition.picker(self._function)
        names = definition.totals._fields if definition.totals else ()
        self._to_host = [_to_host(definition.totals, name) for name in names]

    def run_at_once(self, *args: Any) -> Any:
        """For NumPy vectors of one chunk, where the time goes on Python and not on the vectors."""
        definition = self._definition
        args = args + self._box
        vectors, totals = taken_apart(definition, self._function(self._ops, *self._pick(args)))
        if totals is not None:
            totals = tuple.__new__(definition.totals, map(operator.call, self._to_host, totals))
        if not vectors:
            return totals
        written = [args[place] if item is None else args[place][item] for _, _, place, item in definition.writes]
        for out, values in zip(written, vectors, strict=False):
            if out is not None:
                out[...] = values
        return definition.outcome(written, totals)

    def run_in_chunks(self, *args: Any) -> Any:
        definition = self._definition
        args = args + self._box
        backend = self._ops.backend
        written: Sequence[Array] = [field.of(args) for field in definition.writes]
        packing = definition.packing(args)
        chunk = _chunk_length(backend)
        joined = None
        for start in range(0, self._size, chunk):
            where = slice(start, min(start + chunk, self._size))
            part = args if self._size <= chunk else definition.replaced(args, _part_of(where))
            vectors, totals = taken_apart(definition, self._function(self._ops, *self._pick(part)))
            for out, values in zip(written, vectors, strict=True):
                if out is not None and backend.mutable:
                    out[where] = values
            written = written if backend.mutable else vectors
            if packing and definition.wants_totals:
                joined = self._join(packing, joined, totals)
        if not (self._size or backend.mutable):
            written = [self._ops.xp.zeros(0, dtype=self._ops.real) if out is None else out for out in written]
        f = args[0] if definition.carries_f else None
        return definition.outcome(
            written, self._fetch(packing, joined, f) if packing and definition.wants_totals else None
        )

    def _join(self, packing: Packing[Any], so_far: Array, totals: Sequence[Array]) -> Array:
        """One row of all but f. It stays on a device, so that all the chunks cost one wait."""
        ops = self._ops
        totals = totals[self._definition.carries_f :]
        sums = packing.sums - self._definition.carries_f
        totals = [each for total in totals for each in (total if isinstance(total, list) else [total])]
        if ops.backend.on_host:
            xp = np
            row = np.array(ops.backend.fetch(totals))
        else:
            xp = ops.xp
            row = ops.backend.in_a_row([ops.cast(total, ops.wide) for total in totals])
        if so_far is None:
            return row
        return xp.concat([so_far[:sums] + row[:sums], xp.maximum(so_far[sums:], row[sums:])])

    def _fetch(self, packing: Packing[Any], row: Array, f: Any) -> Any:
        ops = self._ops
        if row is None:  # there are no variables
            return packing.unpack(np.zeros(packing.size), None if f is None else float(f))
        if not (ops.backend.on_host or f is None or isinstance(f, float)):
            return packing.unpack(np.array(ops.backend.fetch([ops.cast(f, ops.wide), row])))
        values = row.tolist() if ops.backend.on_host else ops.backend.fetch([row])
        return packing.unpack(np.array(values if f is None else [float(f), *values]))


def _part_of(where: slice) -> Callable[[Field, Any], Any]:
    def within(field: Field, value: Any) -> Any:
        if field.kind is Kind.EDGES and value is not None:
            return value.clip(where.start, where.stop) - where.start
        return value[..., where] if field.kind in VECTOR_KINDS and hasattr(value, "shape") else value

    return within
