"""Objectives as one CUDA pass each. f stays on the device, to come home with the solver's sums."""

import functools
from typing import Any

import cupy
import numpy as np

from .._kernels.cuda.launch import Launcher
from .._kernels.definition import Pass
from .._kernels.interface import NO_BOX
from .._types import Array
from ._passes import Objectives


def rosenbrock(x: Array, out: Array) -> Array:
    return _evaluate(Objectives.rosenbrock, x, out)


def denoise(u: Array, out: Array, noisy: Array, weight: float, smoothing: float) -> Array:
    rows, columns = u.shape[-2:]
    return _evaluate(Objectives.denoise, u, noisy, u.size // columns, rows, columns, weight, smoothing * smoothing, out)


def pde(u: Array, out: Array, source: Array, reaction: float) -> Array:
    return _evaluate(Objectives.pde, u, source, *u.shape, reaction, out)


@functools.lru_cache(maxsize=32)
def _launchers(size: int, dtype: Any, device: int) -> dict[Pass[..., Any], Launcher]:
    return {}


def _evaluate(definition: Pass[..., Any], *args: Any) -> Array:
    x = args[0]
    with x.device:
        launchers = _launchers(x.size, x.dtype, x.device.id)
        if definition not in launchers:
            launchers[definition] = Launcher(__package__, definition, x.size, x.dtype.name, (*args, NO_BOX))
        launcher = launchers[definition]
        partials = launcher.new_partials()  # each thread and stream needs its own
        total = cupy.empty((), np.float64)
        launcher.run(args, partials)
        launcher.finish(partials, None, total)
        return total
