"""Figure 2, Table 4 and Table 5: ACBB against other solvers on CUTEst."""

import statistics
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

import cbbgpu
from cbbgpu._types import Array
from cbbgpu._watch.plots import new_figure

from ..evaluations import cutest
from ..evaluations.cutest_sets import SETS
from ..support import common, counting
from ..support.solvers import METHODS, SOLVERS, Outcome, run

PAPER_FASTEST = {"CG": 70, "ACBB": 36, "PRP+": 9, "SPG2": 9}  # of 111 problems
PAPER_CYCLE = 2.59
# The problem, its size as sif2jax's keyword, and the paper's seconds for ACBB and CG_DESCENT. The paper's "FLETCHER"
# has 4 variables and constraints in CUTEst, so we take it for FLETCHCR.
PAPER_TIMES = [
    ("FLETCHCR", {"n": 5000}, 9.14, 989.55),
    ("FLETCHCR", {"n": 1000}, 1.32, 27.27),
    ("BDQRTIC", {"n": 1000}, 0.37, 3.40),
    ("VARDIM", {"N": 10000}, 0.05, 2.13),
    ("VARDIM", {"N": 5000}, 0.02, 0.92),
]
_ALL = ("ACBB", "ABBmin", "SPG2", "CG", "PRP+", "L-BFGS", "pycgdescent", "SciPy's CG", "L-BFGS-B")


def ratios_to_best(outcomes: counting.Outcomes, solvers: Sequence[str], metric: str) -> Array:
    """Solvers by problems; inf where the solver failed."""
    costs = np.array([[getattr(o, metric) if o.solved else np.inf for o in outcomes[s].values()] for s in solvers])
    return np.divide(costs, costs.min(axis=0), out=np.full(costs.shape, np.inf), where=np.isfinite(costs))


def figure2_and_table4(options: Namespace) -> None:
    names = (cutest.QUICK if options.quick else SETS)["free"]
    counting.solve_all(cutest.load, names[:1], _ALL)  # so that no solver's first call, with its imports, is timed
    outcomes = counting.solve_all(cutest.load, names, _ALL)
    counting.report("Figure 2", outcomes)
    for ours, theirs in (("CG", "pycgdescent"), ("PRP+", "SciPy's CG")):
        print(f"Evaluations of {ours} over those of {theirs}: {counting.cost(outcomes, ours, theirs):.2f}")

    figure = new_figure(10, 4)
    factors = np.geomspace(1, 16, 400)
    for panel, metric in zip(figure.subplots(1, 2, sharey=True), ("seconds", "evaluations"), strict=True):
        for solver, ratios in zip(_ALL, ratios_to_best(outcomes, _ALL, metric), strict=True):
            panel.step(
                factors,
                (ratios <= factors[:, None]).mean(axis=1),
                where="post",
                label=solver,
                linestyle="-" if solver in METHODS else ":",
            )
        panel.set_xscale("log", base=2)
        panel.set_xticks([1, 2, 4, 8, 16], ["1", "2", "4", "8", "16"])
        panel.set(title=f"by {metric}", xlabel="factor of the best", xlim=(1, 16), ylim=(0, 1))
        panel.grid(alpha=0.3)
    figure.axes[0].set_ylabel(f"share of {len(names)} problems")
    figure.axes[1].legend(loc="lower right", title="solid: cbbgpu", ncols=2, fontsize="small")
    common.save(figure, options.out, "figure2.png")

    def wins(solvers: Sequence[str], metric: str) -> dict[str, int]:
        return dict(zip(solvers, (ratios_to_best(outcomes, solvers, metric) == 1).sum(axis=1), strict=True))

    columns = [PAPER_FASTEST, wins(list(PAPER_FASTEST), "seconds"), wins(_ALL, "seconds"), wins(_ALL, "evaluations")]
    headings = ("solver", "paper: fastest, of 111", f"ours, of {len(names)}", "among all", "fewest evaluations")
    common.print_table("Table 4", headings, [(s, *(column.get(s, "") for column in columns)) for s in _ALL])
    _print_cycle_length([name for name in names if outcomes["ACBB"][name].solved])


def _print_cycle_length(names: Sequence[str]) -> None:
    counts = []
    for name in names:
        task = cutest.load(name)
        result = cbbgpu.minimize(task.fill, task.x0, jac="inplace", gtol=task.gtol, history=True)
        if result.history is not None and (cycles := np.count_nonzero(result.history.rule)):
            counts.append((result.nit, cycles))
    by_problem = statistics.mean(nit / cycles for nit, cycles in counts)
    nit, cycles = np.array(counts).sum(axis=0)
    print(f"\nACBB's mean cycle length: {by_problem:.2f} over problems, {nit / cycles:.2f} over all iterations", end="")
    print(f" (paper: {PAPER_CYCLE})")


def table5(options: Namespace) -> None:
    def cell(outcome: Outcome) -> str:
        verdict = "" if outcome.solved else f", unsolved at {outcome.grad_norm:.0e}"
        return f"{outcome.seconds:.3f} ({outcome.evaluations}{verdict})"

    rows = []
    for name, size, *theirs in PAPER_TIMES[1:3] if options.quick else PAPER_TIMES:
        task = cutest.load(name, 0, **size)
        task.budget = 10 * cutest.BUDGET
        repeats = [[run(SOLVERS[solver], task) for _ in range(3)] for solver in ("ACBB", "pycgdescent")]
        rows.append((name, task.x0.size, *theirs, *(cell(min(runs, key=lambda o: o.seconds)) for runs in repeats)))
    headings = ("problem", "n", "paper: ACBB", "CG_DESCENT", "ours: ACBB", "pycgdescent")
    common.print_table("Table 5: seconds (evaluations)", headings, rows)
