"""Objectives as one CUDA pass each. f stays on the device, to come home with the solver's sums."""

from typing import Any

import cupy
import numpy as np

from .._types import Array
from .._vectors.cuda_launch import Launcher
from .._vectors.kernels import typed


def rosenbrock(x: Array, out: Array) -> Array:
    return _evaluate("rosenbrock", x, out)


def denoise(u: Array, out: Array, noisy: Array, weight: float, smoothing: float) -> Array:
    return _evaluate("denoise", u, out, noisy, *u.shape[-2:], *typed(u.dtype.type, weight, smoothing * smoothing))


def _evaluate(name: str, x: Array, *args: Any) -> Array:
    with x.device:
        totals = cupy.empty(2, np.float64)
        Launcher("cbbgpu.problems", "objectives.cu", x.size, x.dtype).reduce(name, 1, 0, 0.0, totals, x, *args)
        return totals[1]
