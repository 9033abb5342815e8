"""Measures one case."""

import math
import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from .._backends import Backend, move, to_numpy
from .._kernels import has_fused_kernels
from .._minimize.front import minimize
from .._result import Result
from .._types import Array
from .._vectors.layout import Layout
from ..problems import Problem
from .batch import BatchTask
from .record import Case, Key

_SAMPLE = 10_000  # elements of x that are compared across backends
_FEW_ITERATIONS = 5


class SingleTask:
    """One problem, already on its device, so that no transfer is timed."""

    def __init__(self, problem: Problem, backend: Backend, kernels: str, method: str, precondition: Any = None) -> None:
        self.objective = problem.inplace
        self._options: dict[str, Any] = {"method": method, "kernels": kernels, "precondition": precondition}
        self._x0, self._args = move((problem.x0, problem.args), backend)

    def solve(self, fun: Callable[..., Array], **limits: Any) -> Result:
        return minimize(fun, self._x0, self._args, jac="inplace", **self._options, **limits)


class Trial:
    def __init__(self, key: Key, task: SingleTask | BatchTask, backend: Backend) -> None:
        self._key = key
        self._backend = backend
        self._solve = task.solve
        self._objective = task.objective

    def estimate(self) -> float:
        """The seconds per evaluation, from a few iterations."""
        self._solve(self._objective, maxiter=1)
        seconds, result = self._timed(lambda: self._solve(self._objective, maxiter=_FEW_ITERATIONS))
        return seconds / result.nfev

    def measure(self, repeats: int, reference: Array) -> tuple[Case, Array]:
        """Also returns a sample of x, to be the next case's `reference`."""
        self._solve(self._objective)  # some kernels are first needed at the very end, so the warm-up is a whole solve
        seconds = [self._timed(lambda: self._solve(self._objective))[0] for _ in range(repeats)]
        peak_bytes = self._peak_bytes()
        inside: list[float] = []

        def timed_objective(*args: Any) -> Array:
            elapsed, f = self._timed(lambda: self._objective(*args))
            inside.append(elapsed)
            return f

        whole, result = self._timed(lambda: self._solve(timed_objective))
        flat = result.x.ravel()
        sample = to_numpy(flat[:: (flat.size // _SAMPLE) | 1].copy())
        case = Case(
            **asdict(self._key),
            status=result.status.name,
            evaluations=result.nfev,
            seconds=seconds,
            objective_seconds=math.fsum(inside),
            solver_seconds=whole - math.fsum(inside),
            triad_seconds=self._triad(flat, result.jac.ravel()),
            peak_bytes=peak_bytes,
            fun=result.fun,
            difference=None if reference is None else float(abs(sample - reference).max()),
        )
        return case, sample

    def _timed(self, work: Callable[[], Any]) -> tuple[float, Any]:
        self._backend.synchronize()
        started = time.perf_counter()
        outcome = work()
        self._backend.synchronize()
        return time.perf_counter() - started, outcome

    def _triad(self, x: Array, g: Array) -> float:
        """By the device's fused kernel if it has one, whichever set the case uses."""
        layout = Layout(self._backend, x)
        kernels = layout.kernels("fused" if has_fused_kernels(self._backend) else "portable")
        out = layout.empty()

        def three() -> None:
            for _ in range(3):
                kernels.step(x, g, 0.5, out)

        return statistics.median([self._timed(three)[0] for _ in range(4)][1:]) / 3

    def _peak_bytes(self) -> int:
        """Of a short solve, since tracing slows it: the solver's vectors and the objective's temporaries."""
        peak = _host_peak if self._backend.on_host else _device_peak
        return peak(lambda: self._solve(self._objective, maxiter=_FEW_ITERATIONS))


def _host_peak(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _device_peak(work: Callable[[], Any]) -> int:
    import cupy

    used = [0]

    class Tally(cupy.cuda.MemoryHook):  # type: ignore[misc]
        name = "cbbgpu"

        def malloc_postprocess(self, **event: Any) -> None:
            used.append(used[-1] + event["mem_size"])

        def free_postprocess(self, **event: Any) -> None:
            used.append(used[-1] - event["mem_size"])

    with Tally():
        work()
    return max(used)
