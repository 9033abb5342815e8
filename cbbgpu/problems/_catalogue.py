"""The problems by name, for the command line."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends import Backend
from .._backends.host_memory import free_host_bytes
from .._kernels import has_fused_kernels
from .._metric.grid import FEWEST_POINTS, Grid
from .._metric.reading import read_preconditioner
from .._solver.methods import choose_method
from .._vectors.layout import Layout
from .._workspaces.families import workspace_for
from .._workspaces.workspace import Needs
from . import Problem, denoise, logistic, pde, quadratic, rosenbrock


class Entry(NamedTuple):
    make: Callable[..., Problem]
    data: int  # vectors in x0 and args
    scratch: int  # vectors of temporaries in the array API form, at most
    axes: int  # of x
    fused: bool  # its objective has a compiled form, for the CPU and for CUDA


CATALOGUE = {
    "quadratic": Entry(quadratic, 2, 3, 1, False),
    "rosenbrock": Entry(rosenbrock, 1, 4, 1, True),
    "pde": Entry(pde, 3, 7, 2, True),
    "logistic": Entry(logistic, 7, 8, 1, False),
    "denoise": Entry(denoise, 1, 11, 2, True),
}


def require_fit(name: str, n: int, dtype: str, backend: Backend, method: str, grid: bool = False) -> None:
    """Refuses before the problem is built, when the system would rather kill the process than fail to allocate."""
    entry = CATALOGUE[name]
    vector = n * np.dtype(dtype).itemsize
    with backend.activate():
        compiled = entry.fused and has_fused_kernels(backend)
        solve = (
            _vectors_held(method, dtype, backend, entry.axes * grid) + entry.data + (0 if compiled else entry.scratch)
        )
        demands = [(backend.name, solve, backend.free_bytes()), ("the host", entry.data + 2, free_host_bytes())]
    for place, vectors, free in demands:
        if free is not None and vectors * vector > free:
            raise MemoryError(
                f"{name} with n = {n:,} in {dtype} needs about {vectors * vector:,.0f} bytes on {place}, and {free:,} "
                f"are free; lower n{' or use float32' if dtype == 'float64' else ''}"
            )


def _vectors_held(method: str, dtype: str, backend: Backend, grid_axes: int) -> float:
    """From a small x of the same form."""
    settings = choose_method(method)
    layout = Layout(backend, np.empty((FEWEST_POINTS,) * grid_axes, dtype))
    preconditioner = read_preconditioner(layout, Grid() if grid_axes else None)
    needs = Needs(settings, True, preconditioner, None)
    return workspace_for(settings).demand(needs, layout)[0] + preconditioner.own_vectors(layout)
