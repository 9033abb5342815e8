"""Evaluations against the size of the grid, with `Grid` and without, beside L-BFGS-B and PyAMG."""

import math
import statistics
from collections.abc import Iterable
from functools import partial
from itertools import product
from typing import Any

import cbbgpu
from cbbgpu._watch.plots import new_figure

from ..support import common
from ..support.processes import in_parallel
from .counting import evaluations, lbfgsb, least_f, multigrid, ours
from .workloads import KEPT_OUT, WORKLOADS

_BUDGET = 3000
_SOLVERS = {
    "L-BFGS, Grid": ours("lbfgs", cbbgpu.Grid()),
    "L-BFGS": ours("lbfgs"),
    "ACBB, Grid": ours("acbb", cbbgpu.Grid()),
    "ACBB": ours("acbb"),
    "L-BFGS-B": lbfgsb,
    "PyAMG": multigrid,
}
_QUICK_AT_ANY_SIZE = ("L-BFGS, Grid", "PyAMG")
_STYLES = ("C0o-", "C0o:", "C1s-", "C1s:", "C3^:", "C2d--")

Counts = dict[tuple[str, int], dict[str, float]]  # by workload and side, then by solver; inf where it fell short


def measure(case: tuple[str, int], seed: int, all_up_to: int) -> dict[str, float]:
    name, side = case
    field = WORKLOADS[name](side, seed)
    least = least_f(field)
    counts = {
        solver: evaluations(_SOLVERS[solver], field, least, _BUDGET)
        for solver in (_SOLVERS if side <= all_up_to else _QUICK_AT_ANY_SIZE)
        if solver != "PyAMG" or field.hessian is not None
    }
    print(name, side, *counts.values(), flush=True)
    return counts


def _mean(counts: Iterable[float]) -> float:
    return statistics.geometric_mean(min(count, _BUDGET) for count in counts)


def print_counts(rows: Counts, names: list[str], sides: list[int], side: int) -> None:
    def shown(count: float | None) -> str:
        return "" if count is None else "over" if count == math.inf else f"{count:,}"

    table = [
        (name + "*" * (name in KEPT_OUT), *(shown(rows[name, side].get(solver)) for solver in _SOLVERS))
        for name in names
    ]
    common.print_table(f"Evaluations at {side} points a side (*: kept out of tuning)", ("workload", *_SOLVERS), table)

    ratios = []
    for method in ("L-BFGS", "ACBB"):
        counts = {name: rows[name, side] for name in names}
        each = {name: _mean([own[f"{method}, Grid"]]) / _mean([own[method]]) for name, own in counts.items()}
        summary = _mean(each.values()), _mean(each[name] for name in names if name in KEPT_OUT), max(each.values())
        ratios.append((method, *(f"{ratio:.2f}" for ratio in summary)))
    title = f"With `Grid` over without, where a solve that fell short counts as {_BUDGET}"
    common.print_table(title, ("method", "geometric mean", "of those kept out", "at worst"), ratios)

    growth = []
    for solver in _SOLVERS:
        served = [name for name in names if solver in rows[name, sides[0]]]
        run = [each for each in sides if solver in rows[served[0], each]]
        means = [_mean(rows[name, each][solver] for name in served) for each in run]
        factor = (means[-1] / means[0]) ** (1 / math.log2(run[-1] / run[0]))
        growth.append((solver, *(f"{mean:.0f}" for mean in means), *[""] * (len(sides) - len(run)), f"{factor:.2f}"))
    common.print_table("Geometric means", ("solver", *map(str, sides), "for each doubling"), growth)


def plot(rows: Counts, names: list[str], sides: list[int]) -> Any:
    columns = min(6, len(names))
    lines = math.ceil(len(names) / columns)
    figure = new_figure(2.3 * columns, 2.3 * lines + 0.8)
    panels = figure.subplots(lines, columns, sharex=True, sharey=True, squeeze=False)
    for name, panel in zip(names, panels.flat, strict=False):
        for solver, style in zip(_SOLVERS, _STYLES, strict=True):
            counts = [rows[name, side].get(solver, math.nan) for side in sides]
            panel.loglog(sides, counts, style, label=solver, markersize=4)
        panel.set_title(name + "*" * (name in KEPT_OUT), fontsize="medium")
        panel.set_xticks(sides, map(str, sides))
        panel.set_xticks([], minor=True)
    figure.supxlabel(f"points a side (*: kept out of tuning; no mark: not run, or over {_BUDGET:,} evaluations)")
    figure.supylabel("evaluations")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(_SOLVERS))
    return figure


def main() -> None:
    parser = common.parser(__doc__)
    common.add_output(parser)
    parser.add_argument("--sides", nargs="+", type=int, default=[64, 128, 256, 512])
    parser.add_argument("--all-up-to", type=int, default=256, help="on larger grids, only the quickest two solvers run")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names, sides = (["membrane", "reaction"], [16, 32]) if options.quick else (list(WORKLOADS), sorted(options.sides))
    compared = [side for side in sides if side <= options.all_up_to]
    if len(compared) < 2:
        parser.error("growth needs at least two sides up to --all-up-to")
    cases = list(product(names, sides))
    found = in_parallel(partial(measure, seed=options.seed, all_up_to=options.all_up_to), cases)
    rows = dict(zip(cases, found, strict=True))
    print_counts(rows, names, sides, compared[-1])
    common.save(plot(rows, names, sides), options.out, "grids.png")


if __name__ == "__main__":
    main()
