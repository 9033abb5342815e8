"""The step as one CUDA launch. `step.cu` describes how the state is laid out."""

import functools
from typing import Any

import cupy
import numpy as np

from ..._kernels.cuda.launch import compiled, multiprocessors
from ..._types import Array
from ..rule.row import RUNNING, Budget, Settings
from ..rule.variables import trial_value
from ..start import Start
from .cuda_source import REALS, THREADS, VECTORS, WHOLES, Shape, source
from .interface import Answers

_BLOCKS_PER_MULTIPROCESSOR = 16  # more than fit at once, so that rows that have ended leave no multiprocessor idle


@functools.cache
def _kernel(real: str, shape: Shape, pairs: int, settings: Settings, device: int) -> Any:
    return compiled(source(real, shape, pairs, settings), "batch_step")


class CudaSteps:
    def __init__(self, at: Start, pairs: int, budget: Budget, settings: Settings) -> None:
        (n, count), real, device = at.x.shape, at.x.dtype, cupy.cuda.Device().id
        self._shape, self._budget, self._head = Shape.of(n), budget, 0
        self._kernel = _kernel(real.name, self._shape, pairs, settings, device)
        self._most_blocks = _BLOCKS_PER_MULTIPROCESSOR * multiprocessors(device)
        self._reals, self._wholes = cupy.empty((len(REALS), count), real), cupy.empty((len(WHOLES), count), np.int32)
        for table, names in ((self._reals, REALS), (self._wholes, WHOLES)):
            for line, name in enumerate(names):
                table[line] = getattr(at.row, name)
        self._vectors = cupy.empty((len(VECTORS) + 2 * pairs, self._shape.depth, count, self._shape.group), real)
        for line, name in enumerate(VECTORS):
            self._vectors[line] = self._by_thread(getattr(at, name), padding=name in ("diagonal", "scale"))
        self._box = cupy.stack([self._by_thread(side, padding=0) for side in cupy.broadcast_arrays(at.lower, at.upper)])
        self._rhos = cupy.zeros((pairs, count), real)
        self._ended = cupy.count_nonzero(at.row.status != RUNNING).astype(np.uint32)
        self.z = cupy.ascontiguousarray(trial_value(at.x, at.d, at.lower, at.upper, 1.0, at.row.t).T)

    def advance(self, f: Array, g: Array) -> None:
        rows = len(self.z)
        blocks = min(-(-rows * self._shape.group // THREADS), self._most_blocks)
        state = self._reals, self._wholes, self._vectors, self._rhos, self._box, self._box.shape[2]
        self._kernel((blocks,), (THREADS,), (rows, *state, f, g, self.z, self._head, *self._budget, self._ended))
        self._head = (self._head + 1) % len(self._rhos)

    def count_ended(self) -> int:
        return int(self._ended)

    def status(self) -> Array:
        return self._wholes[WHOLES.index("status")]

    def answers(self, rows: Array) -> Answers:
        reals, wholes = self._reals.take(rows, axis=1), self._wholes.take(rows, axis=1)
        x, g = (
            self._vectors[:2].take(rows, axis=2).transpose(0, 2, 1, 3).reshape(2, len(rows), -1)[..., : self._shape.n]
        )
        counts = (wholes[WHOLES.index(name)] for name in ("status", "nit", "nfev"))
        return Answers(x, reals[REALS.index("f")], g, reals[REALS.index("grad_norm")], *counts)

    def keep(self, rows: Array) -> None:
        self._reals, self._wholes, self._rhos = (
            each.take(rows, axis=1) for each in (self._reals, self._wholes, self._rhos)
        )
        self._vectors, self.z = self._vectors.take(rows, axis=2), self.z.take(rows, axis=0)
        self._box = self._box.take(rows, axis=2) if self._box.shape[2] > 1 else self._box
        self._ended.fill(0)

    def _by_thread(self, vector: Array, padding: float) -> Array:
        """From [variable][row] to [depth][row][thread of the group]."""
        n, group, depth = self._shape
        padded = cupy.full((depth * group, vector.shape[1]), padding, vector.dtype)
        padded[:n] = vector
        return cupy.ascontiguousarray(padded.reshape(depth, group, -1).transpose(0, 2, 1))
