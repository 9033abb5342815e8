"""The solver's own time per evaluation in triads, and the vectors that it holds, beside L-BFGS-B's."""

import statistics
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numba
import numpy as np
import scipy.optimize

import cbbgpu
from cbbgpu._backends import backend_of
from cbbgpu._kernels.cpu.compiler import entry
from cbbgpu._kernels.cpu.simd import indices
from cbbgpu._kernels.cpu.threads import Job
from cbbgpu._kernels.cpu.tiles import BLOCK, Work, tiles
from cbbgpu._types import Array
from cbbgpu._vectors.layout import Layout

from ..support import common
from ..support.solvers import METHODS

_ROUNDS = 5
_FIRST_TOUCHES = 12  # evaluations in which the system still maps new pages


@entry
def _triad(work: Work, x: Array, g: Array, a: float, z: Array) -> None:
    for _, start, stop in tiles(work, BLOCK, False):
        for i in indices(start, stop):
            z[i] = x[i] - a * g[i]


def triad_seconds(n: int, dtype: str) -> float:
    """One threaded pass z = x - a g into an existing array."""
    x, g, z = (np.full(n, value, dtype) for value in (1, 2, 3))
    one_pass = partial(Job(n, 0).run, _triad, (x, g, x.dtype.type(0.5), z))
    return statistics.median([common.timed(one_pass)[0] for _ in range(12)][1:])


def ours(problem: cbbgpu.problems.Problem, fun: Callable[..., Any], evaluations: int, **options: Any) -> None:
    cbbgpu.minimize(fun, problem.x0, problem.args, jac="inplace", maxfun=evaluations, gtol=0, **options)


def lbfgsb(problem: cbbgpu.problems.Problem, fun: Callable[..., Any], evaluations: int) -> None:
    def pair(x: Array) -> tuple[float, Array]:
        return fun(x, g := np.empty_like(x), *problem.args), g

    options = {"maxfun": evaluations, "gtol": 0, "ftol": 0}
    scipy.optimize.minimize(pair, problem.x0, jac=True, method="L-BFGS-B", options=options)


def own_seconds(solver: Callable[..., None], problem: cbbgpu.problems.Problem, evaluations: int) -> float:
    stopwatch = common.Stopwatch(problem.inplace)
    solver(problem, stopwatch, evaluations)
    return stopwatch.between_calls(skip=_FIRST_TOUCHES)


def alternate(solver: Callable[..., None], problem: cbbgpu.problems.Problem, rounds: int) -> list[tuple[float, float]]:
    """Own seconds and a triad's in turn, so that a change in the machine's load touches both."""
    n = problem.x0.size
    dtype = problem.x0.dtype.name
    return [(own_seconds(solver, problem, 30 if rounds > 1 else 20), triad_seconds(n, dtype)) for _ in range(rounds)]


def vectors_held(solver: Callable[..., None], problem: cbbgpu.problems.Problem) -> float:
    solver(problem, problem.inplace, 5)  # so that no import or compilation is traced
    tracemalloc.start()
    solver(problem, problem.inplace, 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / problem.x0.nbytes


def large(n: int) -> None:
    box: dict[str, Any] = {"bounds": (-2, 0.9)}
    cases: list[tuple[str, str, Callable[..., None], int]] = [
        *(("ACBB", dtype, ours, _ROUNDS) for dtype in ("float64", "float32")),
        *(("ACBB, scalar bounds", dtype, partial(ours, **box), _ROUNDS) for dtype in ("float64", "float32")),
        ("ACBB, portable kernels", "float64", partial(ours, kernels="portable"), 1),
        *(
            (name, "float64", partial(ours, method=METHODS[name]), _ROUNDS)
            for name in ("CG", "L-BFGS, 1 pair", "L-BFGS")
        ),
        ("L-BFGS, scalar bounds", "float64", partial(ours, method="lbfgs", **box), _ROUNDS),
        ("L-BFGS-B", "float64", lbfgsb, 1),
    ]
    rows = []
    for name, dtype, solver, rounds in cases:
        problem = cbbgpu.problems.rosenbrock(n, dtype=dtype)
        pairs = alternate(solver, problem, rounds)
        ratios = common.median_and_range(own / triad for own, triad in pairs)
        vectors = vectors_held(solver, cbbgpu.problems.rosenbrock(min(n, 2_000_000), dtype=dtype))
        triad = statistics.median(triad for _, triad in pairs)
        rows.append((name, dtype, f"{1e3 * triad:.1f}", ratios, f"{vectors:.1f}"))
    title = f"n = {n:,}, {numba.config.NUMBA_NUM_THREADS} threads"
    common.print_table(title, ("solver", "dtype", "triad, ms", "own triads per evaluation", "vectors"), rows)


def long_memories(n: int, counts: tuple[int, ...]) -> None:
    """Once every pair is stored. At 1,000 variables the passes take little time, which leaves the host's algebra."""

    def own_seconds_when_full(size: int, pairs: int) -> float:
        problem = cbbgpu.problems.pde(size)
        method = cbbgpu.LBFGS(pairs=pairs)
        stopwatch = common.Stopwatch(problem.inplace)
        filling = pairs + _FIRST_TOUCHES
        ours(problem, stopwatch, filling + 20, method=method, kernels="fused")
        if len(stopwatch.calls) < filling + 10:
            raise RuntimeError(f"the solve ended before its {pairs} pairs could be timed")
        return stopwatch.between_calls(skip=filling)

    rows = []
    for pairs in counts:
        before = triad_seconds(n, "float64")
        own = own_seconds_when_full(n, pairs)
        after = triad_seconds(n, "float64")
        on_host = min(own_seconds_when_full(1000, pairs) for _ in range(5))
        rows.append((pairs, f"{2 * own / (before + after):.1f}", f"{1e3 * own:.0f}", f"{1e3 * on_host:.2f}"))
    headings = ("pairs", "own triads per evaluation", "own ms", "own ms at n = 1,000")
    common.print_table(f"L-BFGS in float64, n = {n:,}", headings, rows)


def parts(sizes: tuple[int, ...]) -> None:
    """What the triads of `cbbgpu bench` are made of. Its triad is the step of the solver itself."""
    rows = []
    for n, dtype in product(sizes, ("float64", "float32")):
        problem = cbbgpu.problems.rosenbrock(n, dtype=dtype)
        kernels = Layout(backend_of(problem.x0), problem.x0).kernels("fused")
        x, g, z, g_new = (np.full(n, value, dtype) for value in (1, 2, 3, 4))
        passes = (partial(kernels.step, x, g, 0.5, z), partial(kernels.measure, 0.0, g, g_new))
        step, measure = (statistics.median(common.timed(each)[0] for _ in range(21)) for each in passes)
        kernels.close()
        watches = [common.Stopwatch(problem.inplace) for _ in range(3)]
        wholes = [common.timed(partial(cbbgpu.minimize, watch, problem.x0, jac="inplace"))[0] for watch in watches]
        running = statistics.median(watch.between_calls(_FIRST_TOUCHES) for watch in watches)
        overall = statistics.median(
            (whole - sum(end - start for start, end in watch.calls)) / len(watch.calls)
            for whole, watch in zip(wholes, watches, strict=True)
        )
        shares = (f"{seconds / step:.2f}" for seconds in (step + measure, running, overall))
        rows.append((f"{n:.0e}", dtype, f"{1e3 * step:.2f}", *shares))
    headings = ("n", "dtype", "step, ms", "both passes alone", "between evaluations", "with set-up and page faults")
    common.print_table("ACBB's own time per evaluation, over that of its step", headings, rows)


if __name__ == "__main__":
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    parts((100_000,) if quick else (1_000_000, 10_000_000))
    large(200_000 if quick else 20_000_000)
    long_memories(*((100_000, (30,)) if quick else (10_000_000, (10, 30, 100))))
