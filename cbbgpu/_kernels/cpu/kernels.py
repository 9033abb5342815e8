"""Runs a compiled pass on all threads.

Each takes the queue of blocks and its own lane in it, a table with one row of totals per block if it has totals, and
its arguments. One that only writes is also told whether to stream.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._backends.host_memory import last_level_cache_bytes
from ..interface import Kernels, Pass, typed
from . import conjugate, gradient, pairs
from .blocks import combine, count_blocks
from .threads import CREW, run_blocks

_PASSES = vars(gradient) | vars(conjugate) | vars(pairs)
# A trial point of this many bytes would not stay in cache for the objective, so it is written straight to memory.
STREAMING_FROM = 0.75 * (last_level_cache_bytes() or 32 << 20)


class CpuKernels(Kernels):
    name = "fused"

    def __init__(self, size: int, real: str) -> None:
        self._size, self._real = size, np.dtype(real).type

    def bind(self, definition: Pass) -> Callable[..., Any]:
        return partial(_run, self._size, self._real, definition, _PASSES[definition.name])

    def close(self) -> None:
        CREW.dismiss()


def _run(size: int, real: type, definition: Pass, kernel: Callable[..., None], *args: Any) -> Any:
    f, arguments = definition.split(args)
    blocks, capacity, outs = count_blocks(size), definition.capacity(arguments), definition.written(arguments)
    if not definition.norms:
        streaming = outs[-1].nbytes >= STREAMING_FROM and outs[-1].ctypes.data % 16 == 0
        run_blocks(kernel, blocks, size, *typed(real, *arguments), streaming)
        return definition.outcome(f, outs, [])
    table = np.empty((blocks, definition.count_totals(capacity)))
    run_blocks(kernel, blocks, size, table, *typed(real, *arguments))
    return definition.outcome(f, outs, combine(table, definition.count_sums(capacity)).tolist())
