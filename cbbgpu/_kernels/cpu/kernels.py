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
from . import conjugate, gradient, pairs, proximal
from .blocks import combine, count_blocks
from .openmp import Team, spinning_team
from .threads import CREW, count_threads, run_blocks

_PASSES = vars(gradient) | vars(conjugate) | vars(pairs) | vars(proximal)
# A trial point of this many bytes would not stay in cache for the objective, so it is written straight to memory.
STREAMING_FROM = 0.75 * (last_level_cache_bytes() or 32 << 20)


class CpuKernels(Kernels):
    name = "fused"

    def __init__(self, size: int, real: str) -> None:
        self._runner = _Runner(size, real)

    def bind(self, definition: Pass) -> Callable[..., Any]:
        return partial(self._runner.run, definition, _PASSES[definition.name])

    def close(self) -> None:
        CREW.dismiss()


class _Runner:
    def __init__(self, size: int, real: str) -> None:
        self._size, self._real, self._blocks = size, np.dtype(real).type, count_blocks(size)
        self._streams = size * np.dtype(real).itemsize >= STREAMING_FROM
        self._team: Team | None = None
        self._threads = count_threads(self._blocks, size)
        self._evaluations, self._next_look = 0, 1 if self._threads > 1 else -1

    def run(self, definition: Pass, kernel: Callable[..., None], *args: Any) -> Any:
        f, arguments = definition.split(args)
        if definition.carries_f and self._team is None:
            self._look_for_a_team()
        blocks, capacity, outs = self._blocks, definition.capacity(arguments), definition.written(arguments)
        values, threads, team = typed(self._real, *arguments), self._threads, self._team
        if not definition.norms:
            streaming = self._streams and outs[-1].ctypes.data % 16 == 0
            run_blocks(kernel, blocks, self._size, *values, streaming, threads=threads, team=team)
            return definition.outcome(f, outs, [])
        table = np.empty((blocks, definition.count_totals(capacity)))
        run_blocks(kernel, blocks, self._size, table, *values, threads=threads, team=team)
        return definition.outcome(f, outs, combine(table, definition.count_sums(capacity)).tolist())

    def _look_for_a_team(self) -> None:
        """After evaluations 1, 4, 16 and so on, since a look takes as long as a small pass."""
        self._evaluations += 1
        if self._evaluations == self._next_look:
            self._team, self._next_look = spinning_team(), 4 * self._next_look
