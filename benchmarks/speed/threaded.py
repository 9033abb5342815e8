"""The solver beside objectives whose OpenMP or BLAS threads go on spinning after they return."""

import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

import cbbgpu
from cbbgpu._types import Array

from ..support import common

# With these, idle threads sleep at once. They are read when a library loads, so each measurement has its own process.
_PASSIVE = {"OMP_WAIT_POLICY": "passive", "OPENBLAS_THREAD_TIMEOUT": "4"}
_BAND = 32  # rows of the image for one thread at a time


@numba.njit(parallel=True, fastmath=True)
def _numba_bowl(x: Array, out: Array, weights: Array, _: Array) -> float:
    f = 0.0
    for i in numba.prange(x.size):
        out[i] = weights[i] * (x[i] - 1)
        f += out[i] * (x[i] - 1) / 2
    return f


def _torch_bowl(x: Array, out: Array, weights: Array, error: Array) -> Any:
    import torch

    torch.mul(weights, torch.sub(x, 1, out=error), out=out)
    return error.mul_(out).sum() / 2


def _blas_bowl(x: Array, out: Array, weights: Array, error: Array) -> Any:
    return np.multiply(weights, np.subtract(x, 1, out=error), out=out) @ error / 2


_BOWLS: dict[str, Callable[..., Any]] = {"Numba": _numba_bowl, "torch": _torch_bowl, "OpenBLAS": _blas_bowl}


def own_milliseconds(library: str, n: int) -> float:
    arrays = [np.zeros(n), 1.0 + np.arange(n) % 1000, np.zeros(n)]
    if library == "torch":
        import torch

        arrays = [torch.tensor(array) for array in arrays]
    watches = [common.Stopwatch(_BOWLS[library]) for _ in range(5)]
    for watch in watches:
        cbbgpu.minimize(watch, arrays[0], tuple(arrays[1:]), jac="inplace", gtol=0, maxfun=70)
    return 1e3 * statistics.median(watch.between_calls(skip=10) for watch in watches[1:])


def own_times(n: int, rounds: int) -> None:
    usual = {name: value for name, value in os.environ.items() if name not in _PASSIVE}
    rows = []
    for library in _BOWLS:
        code = f"from benchmarks.speed.threaded import own_milliseconds; print(own_milliseconds({library!r}, {n}))"
        times = [
            [float(subprocess.check_output([sys.executable, "-c", code], env=env)) for env in (usual, usual | _PASSIVE)]
            for _ in range(rounds)
        ]
        spinning, passive = np.median(times, axis=0)
        rows.append((library, f"{spinning:.2f}", f"{passive:.2f}", f"{spinning / passive:.2f}"))
    headings = ("objective's threads", "as they are", "passive", "ratio")
    common.print_table(f"ACBB's own milliseconds per evaluation, n = {n:,}", headings, rows)


@numba.njit(fastmath=True, error_model="numpy")
def _fluxes(u: Array, row: int, weight: float, smoothing: float, down: Array, across: Array) -> float:
    """Of one row, with `across` shifted right by one. Returns that row's variation."""
    here = u[row]
    below = u[min(row + 1, len(u) - 1)]
    variation = 0.0
    right = across[1:]
    right[-1] = 0.0
    for j in range(here.size - 1):
        right[j] = here[j + 1] - here[j]
    for j in range(here.size):
        rise = below[j] - here[j]
        length = np.sqrt(rise * rise + right[j] * right[j] + smoothing * smoothing)
        scale = weight / length
        down[j] = scale * rise
        right[j] = scale * right[j]
        variation += length
    return weight * variation


@numba.njit(parallel=True, fastmath=True)
def denoise(x: Array, out: Array, noisy: Array, weight: float, smoothing: float) -> float:
    """The objective of `problems.denoise`, as a user would write it for Numba's own threads."""
    rows, columns = noisy.shape
    f = 0.0
    u = x.reshape(rows, columns)
    g = out.reshape(rows, columns)
    for band in numba.prange((rows + _BAND - 1) // _BAND):
        above = np.zeros(columns)
        down = np.zeros(columns)
        across = np.zeros(columns + 1)
        if band:
            _fluxes(u, band * _BAND - 1, weight, smoothing, above, across)
        for row in range(band * _BAND, min(rows, (band + 1) * _BAND)):
            part = _fluxes(u, row, weight, smoothing, down, across)
            for j in range(columns):
                residual = u[row, j] - noisy[row, j]
                g[row, j] = residual + above[j] - down[j] + across[j] - across[j + 1]
                above[j] = down[j]
                part += residual * residual / 2
            f += part
    return f


def retina(quick: bool) -> None:
    from . import peers  # it loads libraries that would bring their own threads to the other measurements

    built_in = peers.retina(quick)
    case = built_in._replace(title="Denoising retina with Numba's threads", fill=denoise)
    gradients = np.empty((2, case.x0.size))
    values = [each.fill(case.x0, g, *each.args) for each, g in zip((built_in, case), gradients, strict=True)]
    if not (np.allclose(*values) and np.allclose(*gradients)):
        raise RuntimeError("the two forms of the objective differ")
    names = ("ACBB", "ABBmin", "L-BFGS, 1 pair", "CG", "L-BFGS-B", "pycgdescent")
    peers.tabulate(case, peers.compare(case, 1 if quick else 5, names))


if __name__ == "__main__":
    is_quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    own_times(*((50_000, 1) if is_quick else (2_000_000, 3)))
    retina(is_quick)
