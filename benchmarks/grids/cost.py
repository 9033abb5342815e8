"""With a compiled objective: the time to the answer, the own time for an evaluation and the memory, by `Grid`."""

import statistics
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

import cbbgpu
from cbbgpu.problems import Problem

from ..support import common
from ..workloads.data import photograph
from .counting import SHARE

_FORMS = None, cbbgpu.Grid()
_EVALUATIONS = 60
_FIRST_TOUCHES = 12  # evaluations in which the system still maps new pages


def membrane(side: int, dtype: str = "float64", floor: bool = False) -> tuple[Problem, dict[str, Any]]:
    """`problems.pde` on the unit square, so that its condition number grows with the grid. It may have an obstacle."""
    problem = cbbgpu.problems.pde(side * side, dtype=dtype)
    load = (20 * photograph(0, side) / side**2).astype(dtype)
    return replace(problem, args=(load, 1 / side**2)), {"bounds": (None, 0.4)} if floor else {}


def solve(problem: Problem, fun: Callable[..., Any], precondition: Any, **options: Any) -> cbbgpu.Result:
    options = {"jac": "inplace", "method": "lbfgs", "kernels": "fused", "precondition": precondition} | options
    return cbbgpu.minimize(fun, problem.x0, problem.args, **options)


def time_to_the_answer(side: int, rounds: int) -> None:
    problem, _ = membrane(side)
    least = solve(problem, problem.inplace, cbbgpu.Grid()).fun
    solve(problem, problem.inplace, None, maxiter=20)

    def stop_near_the_least(state: Any) -> None:
        if state.fun - least <= SHARE * -least:  # f starts at 0
            raise StopIteration

    rows = []
    for end, options in (("f is within 1e-7", {"gtol": 0, "callback": stop_near_the_least}), ("the default test", {})):
        runs = [
            [common.timed(lambda p=p, o=options: solve(problem, problem.inplace, p, **o)) for p in _FORMS]  # type: ignore[misc]
            for _ in range(rounds)
        ]
        ratios = common.median_and_range(plain[0] / grid[0] for plain, grid in runs)
        rows.append((end, *(f"{seconds:.2f} s, {result.nfev} evaluations" for seconds, result in runs[-1]), ratios))
    common.print_table(f"L-BFGS on a membrane of {side}²", ("until", "without", "with `Grid`", "times faster"), rows)


def own_seconds(problem: Problem, precondition: Any, **options: Any) -> float:
    """Over a stretch in which `Grid` learns from every pair at first, and then from every third."""
    stopwatch = common.Stopwatch(problem.inplace)
    solve(problem, stopwatch, precondition, gtol=0, maxfun=_EVALUATIONS, **options)
    return stopwatch.between_calls(_FIRST_TOUCHES)


def peak_vectors(problem: Problem, precondition: Any, **options: Any) -> float:
    tracemalloc.start()
    solve(problem, problem.inplace, precondition, maxfun=_EVALUATIONS, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / problem.x0.nbytes


def own_cost(sides: list[int], rounds: int) -> None:
    rows = []
    for side, dtype, floor, method in product(sides, ("float64", "float32"), (False, True), ("lbfgs", "acbb")):
        problem, options = membrane(side, dtype, floor)
        options["method"] = method
        times = [[own_seconds(problem, form, **options) for form in _FORMS] for _ in range(rounds + 1)][1:]
        plain, grid = (peak_vectors(problem, form, **options) for form in _FORMS)
        milliseconds = f"{1e3 * statistics.median(with_grid for _, with_grid in times):.1f}"
        ratios = common.median_and_range(with_grid / without for without, with_grid in times)
        rows.append((f"{side}²", dtype, method + ", bounds" * floor, milliseconds, ratios, f"{grid - plain:.1f}"))
    headings = "grid", "dtype", "method", "own ms", "over that without `Grid`", "further vectors"
    common.print_table("Own time for an evaluation, with `Grid`", headings, rows)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--sides", nargs="+", type=int, default=[1024])
    options = parser.parse_args()
    common.print_machine()
    rounds = 1 if options.quick else 3
    with np.errstate(all="ignore"):
        time_to_the_answer(128 if options.quick else options.sides[0], rounds)
        own_cost([] if options.quick else options.sides, rounds)


if __name__ == "__main__":
    main()
