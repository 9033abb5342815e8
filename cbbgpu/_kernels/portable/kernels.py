"""Runs a portable pass, a chunk at a time. Each is a pure function that returns its vectors, then its totals."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._backends import Backend
from ..._types import Array
from ..interface import Kernels, Pass
from . import conjugate, gradient, pairs
from .arithmetic import Arithmetic

PASSES = vars(gradient) | vars(conjugate) | vars(pairs)


def _chunk_length(backend: Backend) -> int:
    """It bounds the temporaries."""
    if not backend.mutable:
        return sys.maxsize
    if backend.library == "numpy":
        return 8192  # they stay in cache, and BLAS starts no threads for a dot product of this length
    return 1 << 18 if backend.on_host else 1 << 23


class PortableKernels(Kernels):
    name = "portable"

    def __init__(self, backend: Backend, size: int, real: str) -> None:
        self._ops, self._size, self._chunk = Arithmetic(backend, real), size, _chunk_length(backend)

    def bind(self, definition: Pass) -> Callable[..., Any]:
        run = partial(_run, self._ops, self._size, self._chunk, definition, PASSES[definition.name])
        return np.errstate(all="ignore")(run)  # a trial may overflow; the line search deals with it


def _run(ops: Arithmetic, size: int, chunk: int, definition: Pass, function: Callable[..., Any], *args: Any) -> Any:
    f, arguments = definition.split(args)
    reads, outs = arguments[: len(definition.reads)], definition.written(arguments)
    totals: list[Array] = []
    if size == 0:
        outs = outs if ops.backend.mutable else [reads[0] if out is None else out for out in outs]
        zeros = [0.0] * definition.count_totals(definition.capacity(reads))
        return definition.outcome(f if f is None else float(f), outs, zeros)
    for start in range(0, size, chunk):
        where = slice(start, min(start + chunk, size))
        results = function(ops, *(reads if size <= chunk else [_part(value, where) for value in reads]))
        if ops.backend.mutable:
            for out, values in zip(outs, results, strict=False):
                if out is not None:
                    out[where] = values
        else:
            outs = results[: len(outs)]
        totals = _joined(ops, definition, totals, results[len(outs) :]) if start else results[len(outs) :]
    if not definition.wants_totals:
        return definition.outcome(None, outs, [])
    if f is None or isinstance(f, float):
        return definition.outcome(f, outs, ops.backend.fetch(totals))
    f, *totals = ops.backend.fetch([ops.xp.astype(f, ops.wide), *totals])
    return definition.outcome(f, outs, totals)


def _part(value: Any, where: slice) -> Any:
    return value[..., where] if getattr(value, "ndim", 0) else value


def _joined(ops: Arithmetic, definition: Pass, totals: Sequence[Array], more: Sequence[Array]) -> list[Array]:
    sums = len(totals) - len(definition.norms)
    return [a + b if i < sums else ops.xp.maximum(a, b) for i, (a, b) in enumerate(zip(totals, more, strict=True))]
