"""Runs a portable pass, a chunk at a time. Each is a pure function that returns its vectors, then its totals."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._backends import Backend
from ..._types import Array
from ..interface import Kernels, Pass
from . import gradient
from .arithmetic import Arithmetic

_PASSES = vars(gradient)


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
        run = partial(_run, self._ops, self._size, self._chunk, definition, _PASSES[definition.name])
        return np.errstate(all="ignore")(run)  # a trial may overflow; the line search deals with it


def _run(ops: Arithmetic, size: int, chunk: int, definition: Pass, function: Callable[..., Any], *args: Any) -> Any:
    f, reads, outs = definition.split(args)
    if size == 0 and not outs:
        return definition.outcome(f if f is None else float(f), outs, [0.0] * definition.count_totals())
    if size <= chunk:
        results = function(ops, *reads)
        if ops.backend.mutable:
            for out, values in zip(outs, results, strict=False):
                out[...] = values
        else:
            outs = results[: len(outs)]
        totals = results[len(outs) :]
    else:
        totals = []
        for start in range(0, size, chunk):
            where = slice(start, min(start + chunk, size))
            results = function(ops, *(value[..., where] if getattr(value, "ndim", 0) else value for value in reads))
            for out, values in zip(outs, results, strict=False):
                out[where] = values
            totals = _joined(ops, definition, totals, results[len(outs) :]) if start else results[len(outs) :]
    if f is None or isinstance(f, float):
        return definition.outcome(f, outs, totals and ops.backend.fetch(totals))
    f, *totals = ops.backend.fetch([ops.xp.astype(f, ops.wide), *totals])
    return definition.outcome(f, outs, totals)


def _joined(ops: Arithmetic, definition: Pass, totals: Sequence[Array], more: Sequence[Array]) -> list[Array]:
    sums = len(totals) - len(definition.norms)
    return [a + b if i < sums else ops.xp.maximum(a, b) for i, (a, b) in enumerate(zip(totals, more, strict=True))]
