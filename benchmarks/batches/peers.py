"""Seconds and evaluations of `minimize_batch`, a loop over L-BFGS-B, and BoTorch's batched L-BFGS-B, on one core."""

import os
import statistics
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize

import cbbgpu
from cbbgpu._types import Array

from ..support import common
from .workloads import WORKLOADS, Batch, is_solved


class Run(NamedTuple):
    x: Array
    evaluations: Array  # of each row
    own_seconds: float = 0.0


def first_rows(batch: Batch, rows: int) -> Batch:
    return batch._replace(x0=batch.x0[:rows], args=tuple(arg[:rows] for arg in batch.args))


def ours(batch: Batch) -> Run:
    watch = common.Stopwatch(partial(batch.fun, np))
    started = time.perf_counter()
    result = cbbgpu.minimize_batch(watch, batch.x0, batch.args, jac=True, bounds=batch.bounds, gtol=batch.gtol)
    return Run(result.x, result.nfev, time.perf_counter() - started - sum(end - start for start, end in watch.calls))


def loop(batch: Batch) -> Run:
    def fun(x: Array, *args: Array) -> tuple[float, Array]:
        f, g = batch.fun(np, x[None], *args)
        return f[0], g[0]

    options = {
        "bounds": batch.bounds and scipy.optimize.Bounds(*batch.bounds),
        "options": {"gtol": batch.gtol, "ftol": 0},
    }
    results = [
        scipy.optimize.minimize(fun, x0, tuple(arg[[i]] for arg in batch.args), "L-BFGS-B", jac=True, **options)
        for i, x0 in enumerate(batch.x0)
    ]
    return Run(np.array([each.x for each in results]), np.array([each.nfev for each in results]))


def botorch(batch: Batch) -> Run:
    from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

    counts = np.zeros(len(batch.x0), int)

    def fun(x: Array, batch_indices: list[int]) -> tuple[Array, Array]:
        counts[batch_indices] += 1
        return batch.fun(np, x, *(arg[batch_indices] for arg in batch.args))

    bounds = batch.bounds and list(zip(*batch.bounds, strict=True))
    return Run(
        fmin_l_bfgs_b_batched(fun, batch.x0, bounds, factr=0, pgtol=batch.gtol, pass_batch_indices=True)[0], counts
    )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # before Numba counts the cores
    common.print_machine()
    warnings.simplefilter("ignore")
    rows = []
    ratios = []
    for name, (make, count) in WORKLOADS.items():
        count = 8 if options.quick else count
        batch = make(count, options.seed)
        for solver in (ours, botorch):
            solver(first_rows(batch, 2))
        # The others take a time in proportion to the rows, so a sample stands for all.
        few = first_rows(batch, max(16, min(count // 4, 300)))
        some = first_rows(batch, 2000)
        rounds = [
            [common.timed(run) for run in (partial(ours, batch), partial(loop, few), partial(botorch, some))]
            for _ in range(1 if options.quick else 3)
        ]
        seconds = [
            min(each[k][0] for each in rounds) * count / len(part.x0) for k, part in enumerate((batch, few, some))
        ]
        mine = rounds[0][0][1]
        theirs = rounds[0][1][1]
        ratios.append(mine.evaluations[: len(few.x0)].mean() / theirs.evaluations.mean())
        own = 1e6 * min(each[0][1].own_seconds for each in rounds) / mine.evaluations.sum()
        shares = (f"{is_solved(part, run.x).mean():.2%}" for part, run in ((batch, mine), (few, theirs)))
        times = f"{seconds[0]:.2f}", f"{seconds[1] / seconds[0]:.0f}", f"{seconds[2] / seconds[0]:.1f}", f"{own:.2f}"
        rows.append(
            (
                f"{name}, {count:,} by {batch.x0.shape[1]:,}",
                *shares,
                f"{mine.evaluations.mean():.0f}",
                f"{ratios[-1]:.2f}",
                *times,
            )
        )
    headings = "problems by variables", "solved", "by L-BFGS-B", "evaluations", "over L-BFGS-B's", "seconds"
    common.print_table(
        f"Seed {options.seed}", (*headings, "speed over the loop", "over BoTorch", "own µs a row and evaluation"), rows
    )
    print(f"\nEvaluations over L-BFGS-B's, as a geometric mean: {statistics.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
