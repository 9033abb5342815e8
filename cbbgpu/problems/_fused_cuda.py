"""Objectives as one CUDA pass each. f stays on the device, to come home with the solver's sums."""

from typing import Any

import cupy
import numpy as np

from .._kernels.cuda.launch import Launcher
from .._kernels.interface import Pass
from .._types import Array
from ._passes import DENOISE, ROSENBROCK


def rosenbrock(x: Array, out: Array) -> Array:
    return _evaluate(ROSENBROCK, x, out)


def denoise(u: Array, out: Array, noisy: Array, weight: float, smoothing: float) -> Array:
    return _evaluate(DENOISE, u, noisy, *u.shape[-2:], weight, smoothing * smoothing, out)


def _evaluate(definition: Pass, x: Array, *args: Any) -> Array:
    with x.device:
        totals = cupy.empty(2, np.float64)
        Launcher(__package__, definition, x.size, x.dtype.name, 0).run((x, *args), totals=totals)
        return totals[1]
