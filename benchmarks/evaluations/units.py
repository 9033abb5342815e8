"""The default convergence test on the real workloads, with x and f in other units."""

import statistics
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

import cbbgpu
from cbbgpu._types import Array

from .. import workloads
from ..support import common
from ..support.solvers import Task
from .real import QUICK

POWERS = (-20, -10, 10, 20)  # of two, by which x or f is multiplied
# A success is wrong if going on lowers f by more than this share of f, and of its fall so far.
WRONG = {"float64": 1e-6, "float32": 1e-3}


class Solve(NamedTuple):
    evaluations: int
    success: bool
    x: Array  # in the problem's own units


def solve(task: Task, method: str, dtype: str, x_unit: float = 1.0, f_unit: float = 1.0) -> Solve:
    g = np.empty_like(task.x0)

    def fill(x: Array, out: Array) -> float:
        f = task.fill(x.astype(float) / x_unit, g)
        out[...] = f_unit / x_unit * g
        return float(x.dtype.type(f_unit * f))

    bounds = task.bounds and tuple(x_unit * side for side in task.bounds)
    x0 = (x_unit * task.x0).astype(dtype)
    with np.errstate(all="ignore"):
        result = cbbgpu.minimize(fill, x0, jac="inplace", method=method, bounds=bounds, maxfun=task.budget)
    return Solve(result.nfev, result.success, result.x.astype(float) / x_unit)


def excess(task: Task, x: Array, maxfun: int = 50) -> float:
    """How far f falls if L-BFGS goes on from x in float64, as a share of the lesser of |f| and its fall so far."""
    first, last = (task.fill(point, np.empty_like(x)) for point in (task.x0, x))
    lowest = cbbgpu.minimize(task.fill, x, jac="inplace", method="lbfgs", bounds=task.bounds, gtol=0, maxfun=maxfun).fun
    return (last - lowest) / min(abs(lowest), first - lowest)


def spread(solves: list[Solve]) -> float:
    counts = [each.evaluations for each in solves]
    return max(counts) / min(counts)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--method", default="lbfgs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    common.print_machine()
    tasks = {name: workloads.load(name, options.seed) for name in (QUICK[:1] if options.quick else workloads.WORKLOADS)}
    rows = []
    for dtype in WRONG:
        across_x = []
        across_f = []
        excesses = []
        solves = 0
        for name, task in tqdm(tasks.items(), leave=False, disable=None):
            own = solve(task, options.method, dtype)
            in_x = [solve(task, options.method, dtype, x_unit=2.0**power) for power in POWERS]
            in_f = [solve(task, options.method, dtype, f_unit=2.0**power) for power in POWERS[::3]]
            across_x.append(spread([own, *in_x]))
            across_f.append(spread([own, *in_f]))
            excesses += [excess(task, each.x) for each in (own, *in_x, *in_f) if each.success]
            solves += 1 + len(in_x) + len(in_f)
            print(dtype, name, *(f"{each.evaluations}{'' if each.success else '!'}" for each in (own, *in_x, *in_f)))
        spreads = (f"{statistics.geometric_mean(each):.2f}" for each in (across_x, across_f))
        wrong = sum(each > WRONG[dtype] for each in excesses)
        rows.append((dtype, *spreads, f"{len(excesses)} of {solves}", wrong, f"{max(excesses):.0e}"))
    headings = "dtype", "across units of x", "across units of f", "successes", "wrong ones", "largest excess in f"
    common.print_table(f"{options.method}: most over fewest evaluations, as a geometric mean", headings, rows)


if __name__ == "__main__":
    main()
