"""The default convergence test on workloads with several kinds of variable, with one block in another unit."""

import itertools
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import cbbgpu

from ..support import common
from ..workloads import MIXED, MixedWorkload
from ..workloads.workload import BUDGET
from .units import WRONG, excess

POWERS = {"float64": (-9, -6, -3, -1.5, 1.5, 3, 6, 9), "float32": (-6, -3, -1.5, 1.5, 3, 6)}  # of ten
QUICK_POWERS = (3,)
FORMS = ("nest", "flat")
CAP = 15  # times the evaluations in natural units
_JUDGE_EVALUATIONS = 200


class Case(NamedTuple):
    workload: str
    seed: int
    dtype: str
    form: str


class Solve(NamedTuple):
    evaluations: int
    success: bool
    is_false: bool

    def __str__(self) -> str:
        return f"{self.evaluations}{'F' if self.is_false else '' if self.success else '!'}"


class Trial(NamedTuple):
    case: Case
    change: str
    solve: Solve
    cost: float  # its evaluations over those in natural units


def solve(workload: MixedWorkload, case: Case, method: str, units: dict[str, float], maxfun: int) -> Solve:
    posed = workload.pose(units, case.dtype, nest=case.form == "nest")
    with np.errstate(all="ignore"):
        result = cbbgpu.minimize(posed.fun, posed.x0, jac=True, method=method, bounds=posed.bounds, maxfun=maxfun)
        # Written so that a NaN counts against it.
        is_false = result.success and not (
            excess(workload.task(), posed.natural(result.x), _JUDGE_EVALUATIONS) <= WRONG[case.dtype]
        )
    return Solve(result.nfev, result.success, is_false)


def trials(case: Case, method: str, powers: Sequence[float]) -> Iterator[Trial]:
    """Prints a line for each block as it goes."""
    workload = MIXED[case.workload](case.seed)
    natural = solve(workload, case, method, {}, BUDGET)
    for block in workload.blocks:
        solves = [solve(workload, case, method, {block: 10.0**power}, CAP * natural.evaluations) for power in powers]
        print(*case, block, f"({natural})", *solves, flush=True)
        for power, each in zip(powers, solves, strict=True):
            # A solve that stops early with no answer must not look cheap.
            cost = each.evaluations / natural.evaluations if each.success and not each.is_false else CAP
            yield Trial(case, f"{block} at 1e{power:g}", each, cost)


def summary(group: list[Trial]) -> tuple[object, ...]:
    worst = max(group, key=lambda each: each.cost)
    return (
        f"{sum(each.solve.success for each in group)} of {len(group)}",
        sum(each.solve.is_false for each in group),
        f"{statistics.geometric_mean(each.cost for each in group):.2f}",
        f"{worst.cost:.2f}",
        f"{worst.case.workload}, seed {worst.case.seed}, {worst.change}",
    )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--method", default="lbfgs")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="0 is for tuning; any other is held out")
    parser.add_argument("--workloads", nargs="+", choices=MIXED, help="default: all")
    parser.add_argument("--dtypes", nargs="+", choices=POWERS, default=list(POWERS))
    options = parser.parse_args()
    common.print_machine()
    names = options.workloads or (["parameter-maps"] if options.quick else list(MIXED))
    rows = []
    print("Evaluations, with those in natural units in brackets. ! is no success, and F a false one.")
    for dtype, form in itertools.product(options.dtypes, FORMS):
        powers = QUICK_POWERS if options.quick else POWERS[dtype]
        print("\nUnits of", *(f"1e{power:g}" for power in powers))
        cases = [Case(name, seed, dtype, form) for name in names for seed in options.seeds]
        group = [trial for case in cases for trial in trials(case, options.method, powers)]
        rows.append((dtype, form, *summary(group)))
    title = f"{options.method}: evaluations over those in natural units. All but a true success count as the cap, {CAP}"
    headings = "dtype", "form", "successes", "false ones", "geometric mean", "at worst", "where"
    common.print_table(title, headings, rows)


if __name__ == "__main__":
    main()
