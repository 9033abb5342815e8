"""The pyramids' waves on CUDA: one launch for each, and no wait."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np

from ..._types import Array
from ..pyramid.levels import Level
from ..pyramid.waves import Column, PyramidArrays, sums_of
from .launch import compiled, multiprocessors
from .source import PATCH_DEPTHS, PYRAMID_BLOCKS, THREADS, pyramid_source


@functools.cache
def _kernel(axes: frozenset[int], device: int) -> Any:
    return compiled(pyramid_source(axes), "pyramid")


class CudaWaves:
    def blocks(self, level: Level) -> int:
        patches = level.cells / PATCH_DEPTHS[len(level.edges) - 1]
        return min(math.ceil(patches / THREADS), PYRAMID_BLOCKS * multiprocessors(cupy.cuda.Device().id))

    def bind(self, waves: Sequence[Array], arrays: PyramidArrays, size: int) -> Callable[[], None]:
        rows = np.concatenate(waves)
        kernel = _kernel(frozenset(rows[:, Column.AXES].tolist()), cupy.cuda.Device().id)
        tables = cupy.split(cupy.asarray(rows), np.cumsum([len(steps) for steps in waves[:-1]]).tolist())
        rest = *arrays, cupy.empty(2 * sums_of(waves), np.float64), size, arrays.of_s.size
        launches = [
            ((int(steps[-1, Column.END_BLOCK]),), (THREADS,), (table, len(steps), *rest))
            for steps, table in zip(waves, tables, strict=True)
        ]

        def run() -> None:
            for launch in launches:
                kernel(*launch)

        return run
