"""Solves up to a billion float32 variables on the CPU: peak memory, time per element, and the sums at that size."""

import math
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import cbbgpu
from cbbgpu._kernels import Kernels
from cbbgpu._kernels.cpu.kernels import CpuKernels

from ..support import common

_PERIOD = 1000  # x0 repeats, so that it is a broadcast view and every total has an independent value


def solve(n: int, keep_best: bool) -> tuple[object, ...]:
    problem = cbbgpu.problems.rosenbrock(2, dtype="float32")  # its compiled form holds no vector, and takes any size
    row = np.random.default_rng(0).uniform(0.9, 1.1, _PERIOD).astype(np.float32)
    cbbgpu.minimize(problem.inplace, np.broadcast_to(row, (300, _PERIOD)), jac="inplace", maxiter=2)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    stopwatch = common.Stopwatch(problem.inplace)
    x0 = np.broadcast_to(row, (n // _PERIOD, _PERIOD))
    seconds, result = common.timed(
        lambda: cbbgpu.minimize(stopwatch, x0, jac="inplace", keep_best=keep_best, gtol=1e-3)
    )
    vectors = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / (4 * n)
    steady = stopwatch.calls[12:]
    per_element = 1e9 * (steady[-1][0] - steady[0][0]) / (len(steady) - 1) / n

    # Every row is the same small problem, so one row gives the exact totals.
    x = result.x[-1].astype(float)
    g = result.jac[-1].astype(float)
    rows = n // _PERIOD
    totals = Kernels(CpuKernels(n, "float32")).products(result.jac.reshape(-1), result.x.reshape(-1))
    exact = [rows * math.fsum(a * b) for a, b in ((g, g), (g, x), (x, x))]
    error = max(abs(got / wanted - 1) for got, wanted in zip(totals, exact, strict=False))
    if not (result.success and error < 1e-9 and totals[3] == result.grad_norm == np.abs(g).max()):
        raise AssertionError(f"wrong at n = {n}: totals {totals}, exact {exact}\n{result}")
    return (
        *(f"{n:.0e}", result.nfev, f"{seconds:.2f}", f"{vectors:.2f}", f"{per_element:.2f}"),
        *(f"{1e9 * stopwatch.between_calls(skip=12) / n:.2f}", f"{np.abs(x - 1).max():.0e}", f"{error:.0e}"),
    )


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--keep-best", action="store_true", help="five vectors in place of four")
    options = parser.parse_args()
    common.print_machine()
    sizes = [10**6] if options.quick else [10**6, 10**7, 10**8, 10**9]
    # A new process for each size, since a process's peak memory never falls.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = pool.map(solve, sizes, [options.keep_best] * len(sizes))
        headings = (
            "n",
            "evaluations",
            "seconds",
            "peak vectors",
            "ns per element and evaluation",
            "of it the solver's",
        )
        common.print_table("Rosenbrock in float32", (*headings, "error in x", "error in the sums"), rows)
