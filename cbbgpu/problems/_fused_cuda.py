"""Objectives as one CUDA pass each. f stays on the device, to come home with the solver's sums."""

import functools
from typing import Any

import cupy
import numpy as np

from .._kernels.cuda.launch import Launcher
from .._kernels.interface import Pass
from .._types import Array
from ._passes import DENOISE, PDE, ROSENBROCK


def rosenbrock(x: Array, out: Array) -> Array:
    return _evaluate(ROSENBROCK, x, out)


def denoise(u: Array, out: Array, noisy: Array, weight: float, smoothing: float) -> Array:
    rows, columns = u.shape[-2:]
    return _evaluate(DENOISE, u, noisy, u.size // columns, rows, columns, weight, smoothing * smoothing, out)


def pde(u: Array, out: Array, source: Array, reaction: float) -> Array:
    return _evaluate(PDE, u, source, *u.shape, reaction, out)


@functools.lru_cache(maxsize=32)
def _launchers(definition: Pass, size: int, dtype: Any, device: int) -> dict[tuple[type, ...], Launcher]:
    return {}


def _evaluate(definition: Pass, *args: Any) -> Array:
    x, types = args[0], tuple(map(type, args))
    with x.device:
        launchers = _launchers(definition, x.size, x.dtype, x.device.id)
        if types not in launchers:
            launchers[types] = Launcher(__package__, definition, x.size, x.dtype.name, args)
        launcher = launchers[types]
        partials, totals = launcher.new_partials(), cupy.empty(2, np.float64)  # each thread and stream needs its own
        launcher.run(args, partials)
        launcher.finish(partials, None, totals)
        return totals[1]
