"""The batch problem of `cbbgpu bench`: a damped cosine fitted to each of many noisy series."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from .._backends import Backend, move
from .._batch.front import minimize_batch
from .._status import Status
from .._types import Array

NAME = "batch"
VECTORS = 100  # of n values, for the data, the state and the objective's temporaries
_VARIABLES = 4
_SAMPLES = 16
_SOLVED = 0.999  # the batch counts as converged if this share of its rows has


class Outcome(NamedTuple):
    """The fields of `Result` that the benchmark reads."""

    x: Array
    jac: Array
    fun: float
    status: Status
    nfev: int  # calls of the objective


def _model(x: Array, times: Array) -> tuple[Array, tuple[Array, ...]]:
    """Its values, and their derivatives by the height, the rate, the frequency and the offset."""
    xp = array_namespace(x)
    height, rate, frequency, offset = (x[:, k : k + 1] for k in range(_VARIABLES))
    decay = xp.exp(-rate * times)
    wave = decay * xp.cos(frequency * times)
    slope = -height * times
    return height * wave + offset, (wave, slope * wave, slope * decay * xp.sin(frequency * times), 1)


class BatchTask:
    def __init__(self, n: int, dtype: str, backend: Backend, kernels: str) -> None:
        random = np.random.default_rng(0)
        rows = math.ceil(n / _VARIABLES)
        times = np.linspace(0, 3, _SAMPLES)
        clean = _model(random.uniform([1, 0.2, 1.5, 0], [3, 1, 2.5, 1], (rows, _VARIABLES)), times)[0]
        arrays = np.tile([2, 0.5, 2, 0.5], (rows, 1)), clean + 0.05 * random.standard_normal(clean.shape), times
        self._x0, self._data, self._times = move([each.astype(dtype) for each in arrays], backend)
        self._kernels = kernels

    def objective(self, x: Array, data: Array) -> tuple[Array, Array]:
        xp = array_namespace(x)
        values, derivatives = _model(x, self._times)
        residual = values - data
        g = xp.stack([xp.sum(residual * each, axis=1) for each in derivatives], axis=1)
        return xp.sum(residual * residual, axis=1) / 2, g

    def solve(self, fun: Callable[..., Any], **limits: Any) -> Outcome:
        result = minimize_batch(fun, self._x0, self._data, jac=True, kernels=self._kernels, **limits)
        failures = result.status[~result.success]
        status = Status.CONVERGED if len(failures) <= (1 - _SOLVED) * len(result.status) else Status(int(failures[0]))
        return Outcome(result.x, result.jac, float(result.fun.sum()), status, int(result.nfev.max()))
