"""Time to the answer, and each solver's own share of it, with one objective on the GPU and one judge."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cbbgpu
from cbbgpu._backends import Backend, choose_backend, move, to_numpy
from cbbgpu._kernels import fused_kernels
from cbbgpu._types import Array

from ..support import common, solvers
from .part import Report, against

_LARGE = 10**8
_SMALL = 2 * 10**6  # where L-BFGS-B still ends within seconds
_GTOL = {"float64": 1e-5, "float32": 1e-3}
_BUDGET = 1000
_OWN_TRIADS = {"ACBB": 2.0, "L-BFGS": 10.0}
_OVER_TORCH = 1 / 3
_TORCH = "torch.optim.LBFGS"
_SCIPY = "L-BFGS-B with copies"

Fill = Callable[[Array, Array], Any]
Solver = Callable[[Backend, Fill, Array, float, int], Array]  # from x0, to a gtol, within a budget


class Run(NamedTuple):
    is_solved: bool
    evaluations: int
    seconds: float
    own_seconds: float  # for each evaluation


def ours(method: str, backend: Backend, fill: Fill, x0: Array, gtol: float, budget: int) -> Array:
    return cbbgpu.minimize(fill, x0, jac="inplace", method=method, kernels="fused", gtol=gtol, maxfun=budget).x


def by_torch(backend: Backend, fill: Fill, x0: Array, gtol: float, budget: int) -> Array:
    """Both libraries work on the default stream, so views are enough."""
    import torch

    x = backend.xp.asarray(x0, copy=True)
    g = backend.xp.zeros_like(x)
    solvers.minimize_by_torch(torch.from_dlpack(x), torch.from_dlpack(g), lambda: float(fill(x, g)), gtol, budget)
    return x


def by_scipy(backend: Backend, fill: Fill, x0: Array, gtol: float, budget: int) -> Array:
    task = solvers.Task(solvers.with_copies(backend, fill, x0.size), to_numpy(x0), gtol, budget)
    counted = solvers.Counted(replace(task, budget=sys.maxsize))  # SciPy ends its search before it looks at maxfun
    return backend.take(solvers.lbfgsb(task, counted)[0])


def measure(solver: Solver, backend: Backend, fill: Fill, x0: Array, gtol: float) -> Run:
    def waited_for(x: Array, out: Array) -> Any:
        backend.synchronize()
        return stopwatch(x, out)

    def finished(x: Array, out: Array) -> Any:
        f = fill(x, out)
        backend.synchronize()
        return f

    def solve() -> Array:
        x = solver(backend, waited_for, x0, gtol, _BUDGET)
        backend.synchronize()
        return x

    stopwatch = common.Stopwatch(finished)
    solver(backend, fill, x0, gtol, 15)  # which compiles, and fills the memory pool
    seconds, x = common.timed(solve)
    g = backend.xp.empty_like(x)
    fill(x, g)
    return Run(float(abs(g).max()) <= gtol, len(stopwatch.calls), seconds, stopwatch.between_calls())


def run(report: Report) -> None:
    chosen: dict[str, Solver] = {"ACBB": partial(ours, "acbb"), "L-BFGS": partial(ours, "lbfgs")}
    if report.has("torch", _TORCH):
        import torch

        if torch.cuda.is_available():
            chosen[_TORCH] = by_torch
        else:
            report.not_run(_TORCH, "torch finds no CUDA device")
    large, small = (400, 100) if report.quick else (_LARGE, _SMALL)
    for real in ("float32", "float64"):
        with report.attempt(f"n = {large:,}, {real}"):
            _compare(report, chosen, large, real)
    _compare(report, chosen | ({_SCIPY: by_scipy} if report.has("scipy", _SCIPY) else {}), small, "float64")


def _compare(report: Report, chosen: dict[str, Solver], size: int, real: str) -> None:
    backend = choose_backend("cupy", None)
    problem = cbbgpu.problems.denoise(size, dtype=real)
    image, args = move((problem.x0, problem.args), backend)
    x0 = image.ravel()

    def fill(x: Array, out: Array) -> Any:
        return problem.inplace(x.reshape(image.shape), out.reshape(image.shape), *args)

    triad = _triad_seconds(backend, x0, real)
    runs: dict[str, Run] = {}
    for name, solver in chosen.items():
        title = f"{name}, n = {x0.size:,}, {real}"
        with report.attempt(title):
            found = runs[name] = measure(solver, backend, fill, x0, _GTOL[real])
            has_target = size == _LARGE
            triads = found.own_seconds / triad
            timings: dict[str, Any] = {"seconds": found.seconds, "own_seconds_per_evaluation": found.own_seconds}
            timings["own_triads"] = against(_OWN_TRIADS[name], triads) if has_target and name in _OWN_TRIADS else triads
            if name == _TORCH:
                ratio = runs["L-BFGS"].own_seconds / found.own_seconds
                timings["our_own_time_over_this"] = against(_OVER_TORCH, ratio) if has_target else ratio
            verdict = {"right" if name in _OWN_TRIADS else "solved": found.is_solved}  # a peer's failure is not ours
            report.add(title, timings, **verdict, evaluations=found.evaluations)
        _free_the_pools()


def _free_the_pools() -> None:
    """Neither library can use what the other has cached."""
    sys.modules["cupy"].get_default_memory_pool().free_all_blocks()
    if "torch" in sys.modules:
        sys.modules["torch"].cuda.empty_cache()


def _triad_seconds(backend: Backend, x: Array, real: str) -> float:
    step = fused_kernels(backend, x.size, real).step
    g, out = x.copy(), x.copy()

    def ten() -> None:
        for _ in range(10):
            step(x, g, 0.5, out)
        backend.synchronize()

    return min(common.timed(ten)[0] for _ in range(3)) / 10
