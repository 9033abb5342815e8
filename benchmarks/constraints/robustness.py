"""Solves the workloads with no tolerance: as they are, in other units, and with limits that cannot be met."""

import statistics
from collections.abc import Sequence

import numpy as np

from cbbgpu import Status
from cbbgpu._types import Array

from ..support import common
from .workloads import WORKLOADS

_SOON = 1000  # evaluations


def in_other_units(names: Sequence[str], seeds: Sequence[int]) -> None:
    ratios: dict[str, list[float]] = {}
    rows = []
    solves = solved = false = 0
    for name in names:
        for seed in seeds:
            problem = WORKLOADS[name](seed)
            own = 10 ** np.random.default_rng(seed).uniform(-6, 6, sum(problem.sizes()))
            changes: list[tuple[str, dict[str, Array]]] = [("", {}), ("each constraint", {"c": own})]
            changes += [(what, {what: factor}) for what in "fxc" for factor in (1e-6, 1e6)]
            counts = []
            for what, change in changes:
                units = {"f": 1.0, "x": 1.0, "c": 1.0} | change
                result = problem.in_units(**units).solve()
                assert result.multipliers is not None
                multipliers = np.concatenate(result.multipliers) * units["c"] / units["f"]
                is_right = problem.is_solved_at(np.clip(result.x / units["x"], *problem.bounds), multipliers)
                solves += 1
                solved += result.success and is_right
                false += result.success and not is_right
                counts.append(result.nfev)
                ratios.setdefault(what, []).append(result.nfev / counts[0])
            rows.append((name, seed, *counts))
    headings = ("as it is", "each c", *(f"{what} times {factor}" for what in "fxc" for factor in ("1e-6", "1e6")))
    common.print_table("Evaluations", ("workload", "seed", *headings), rows)
    summary = [
        (what, f"{statistics.geometric_mean(each):.2f}", f"{max(each):.2f}") for what, each in ratios.items() if what
    ]
    common.print_table("Over those as it is", ("rescaled", "geometric mean", "at worst"), summary)
    print(f"\nSolved {solved} of {solves}, with {false} false successes.")


def with_no_feasible_point(names: Sequence[str], seeds: Sequence[int]) -> None:
    results = {
        (name, seed): WORKLOADS[name](seed, feasible=False).solve(maxfun=3 * _SOON) for name in names for seed in seeds
    }
    rows = [(*case, result.status.name, result.nfev) for case, result in results.items()]
    common.print_table("With no feasible point", ("workload", "seed", "status", "evaluations"), rows)
    found = sum(result.status == Status.INFEASIBLE and result.nfev <= _SOON for result in results.values())
    successes = sum(result.success for result in results.values())
    print(f"\n{found} of {len(results)} say INFEASIBLE within {_SOON:,} evaluations, and {successes} succeed.")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    options = parser.parse_args()
    names = ["transport"] if options.quick else options.workloads
    in_other_units(names, options.seeds)
    with_no_feasible_point(names, options.seeds)


if __name__ == "__main__":
    main()
