"""The start, each step and the answers as one CUDA launch apiece. `rows.cuh` describes how the state is laid out."""

import functools
import math
from typing import Any

import cupy
import numpy as np

from ..._kernels.cuda.launch import compiled, multiprocessors
from ..._types import Array
from ..rule.row import Settings
from .cuda_source import REALS, THREADS, VECTORS, WHOLES, Shape, source
from .interface import Answers, Given, Plan

_BLOCKS_PER_MULTIPROCESSOR = 16  # more than fit at once, so that rows that have ended leave no multiprocessor idle
_FILES = {"start": "start.cu", "step": "step.cu", "answers": "drop.cu", "list": "drop.cu", "take": "drop.cu"}


@functools.cache
def _kernel(name: str, real: str, shape: Shape, pairs: int, settings: Settings, device: int) -> Any:
    return compiled(source(real, shape, pairs, settings, _FILES[name]), f"batch_{name}")


class CudaSteps:
    def __init__(self, given: Given, plan: Plan) -> None:
        count, n = given.x.shape
        real = given.x.dtype
        device = cupy.cuda.Device().id
        self._shape = shape = Shape.of(n)
        self._budget = plan.budget
        self._head = 0
        self._form = real.name, shape, plan.pairs, plan.settings, device
        self._step = _kernel("step", *self._form)
        self._most_blocks = _BLOCKS_PER_MULTIPROCESSOR * multiprocessors(device)

        self._reals = cupy.empty((len(REALS), count), real)
        self._wholes = cupy.empty((len(WHOLES) + 1, count), np.int32)
        self._vectors = cupy.empty((len(VECTORS) + 2 * plan.pairs, shape.depth, count, shape.group), real)
        self._rhos = cupy.zeros((plan.pairs, count), real)
        self._box = cupy.empty((2, shape.depth, max(len(given.lower), len(given.upper)), shape.group), real)
        self._ended = cupy.zeros((), np.uint32)
        self._answers = _room_for_answers(count, n, real)
        self.z = cupy.empty((count, n), real)

        state = self._reals, self._wholes, self._vectors, self._box, self._box.shape[2]
        first = given.x, given.f, given.g, *_with_strides(given.lower), *_with_strides(given.upper)
        limits = plan.gtol, plan.rtol, *plan.budget
        self._launch("start", count * shape.group, count, *state, *first, self.z, *limits, self._ended)

    def advance(self, f: Array, g: Array) -> None:
        rows = len(self.z)
        state = self._reals, self._wholes, self._vectors, self._rhos, self._box, self._box.shape[2]
        grid = (self._blocks(rows * self._shape.group),)
        self._step(grid, (THREADS,), (rows, *state, f, g, self.z, self._head, *self._budget, self._ended))
        self._head = (self._head + 1) % len(self._rhos)

    def count_ended(self) -> int:
        return int(self._ended)

    def answers(self) -> Answers:
        self._launch("answers", self.z.size, len(self.z), self._reals, self._wholes, self._vectors, *self._answers)
        return self._answers

    def drop_ended(self, left: int) -> Array:
        self.answers()
        rows = len(self.z)
        running = cupy.empty(left, np.int64)
        counts = cupy.empty(self._blocks(rows), np.int32)
        for is_second in (0, 1):
            self._launch("list", rows, rows, self._wholes, counts, running, is_second)
        self._reals = self._taken(self._reals, running, axis=1)
        self._wholes = self._taken(self._wholes, running, axis=1)
        self._rhos = self._taken(self._rhos, running, axis=1)
        self._vectors = self._taken(self._vectors, running, axis=2)
        self.z = self._taken(self.z, running, axis=0)
        if self._box.shape[2] > 1:
            self._box = self._taken(self._box, running, axis=2)
        self._ended.fill(0)
        return running

    def _taken(self, table: Array, running: Array, axis: int) -> Array:
        """CuPy's own `take` compiles a kernel for each dtype and number of axes."""
        before = table.shape[:axis]
        after = table.shape[axis + 1 :]
        taken = cupy.empty((*before, len(running), *after), table.dtype)
        words = math.prod(after) * table.itemsize // 4
        sizes = math.prod(before), table.shape[axis], words
        self._launch("take", taken.nbytes // 4, *sizes, table, running, len(running), taken)
        return taken

    def _launch(self, name: str, threads: int, *args: Any) -> None:
        _kernel(name, *self._form)((self._blocks(threads),), (THREADS,), args)

    def _blocks(self, threads: int) -> int:
        return min(-(-threads // THREADS), self._most_blocks)


def _with_strides(side: Array) -> tuple[Array, int, int]:
    per_row, per_variable = (stride // side.itemsize for stride in side.strides)
    return side, per_row if len(side) > 1 else 0, per_variable


def _room_for_answers(count: int, n: int, real: Any) -> Answers:
    x, g = (cupy.empty((count, n), real) for _ in range(2))
    f, grad_norm = (cupy.empty(count, real) for _ in range(2))
    return Answers(x, f, g, grad_norm, *(cupy.empty(count, np.int32) for _ in range(3)))
