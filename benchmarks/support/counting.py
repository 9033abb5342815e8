"""Counts evaluations over a set of problems, against L-BFGS-B's."""

import argparse
import statistics
from collections.abc import Callable, Sequence

from tqdm import tqdm

from . import common
from .solvers import METHODS, SOLVERS, WITHOUT_BOUNDS, Outcome, Task, run

REFERENCE = "L-BFGS-B"
Outcomes = dict[str, dict[str, Outcome]]  # by solver, then by problem


def add_options(parser: argparse.ArgumentParser, seeds: str) -> None:
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["L-BFGS", "L-BFGS, 1 pair", "ACBB", "ABBmin"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help=seeds)


def solve_all(
    load: Callable[[str, int], Task], names: Sequence[str], solvers: Sequence[str], seed: int = 0
) -> Outcomes:
    """A solver that takes no bounds sits out the problems that have them."""
    outcomes: Outcomes = {solver: {} for solver in (*solvers, REFERENCE)}
    for name in tqdm(names, leave=False, disable=None):
        task = load(name, seed)
        for solver, results in outcomes.items():
            if task.bounds is None or solver not in WITHOUT_BOUNDS:
                results[name] = run(SOLVERS[solver], task)
    return outcomes


def ratios(outcomes: Outcomes, solver: str, reference: str = REFERENCE) -> dict[str, float]:
    """Evaluations over the reference's, where both solve."""
    theirs = outcomes[reference]
    both = {name: outcome for name, outcome in outcomes[solver].items() if outcome.solved and theirs[name].solved}
    return {name: outcome.evaluations / theirs[name].evaluations for name, outcome in both.items()}


def cost(outcomes: Outcomes, solver: str, reference: str = REFERENCE) -> float:
    return statistics.geometric_mean(ratios(outcomes, solver, reference).values())


def report(title: str, outcomes: Outcomes) -> None:
    rows = []
    for solver, results in outcomes.items():
        denied = sum(outcome.claimed and not outcome.solved for outcome in results.values())
        solved = sum(outcome.solved for outcome in results.values())
        worst = max(ratios(outcomes, solver).values())
        rows.append((solver, f"{solved} of {len(results)}", f"{cost(outcomes, solver):.2f}", f"{worst:.2f}", denied))
    common.print_table(title, ("solver", "solved", "evaluations over L-BFGS-B's", "at worst", "successes denied"), rows)
    print()
    for solver in filter(METHODS.__contains__, outcomes):
        for name, outcome in outcomes[solver].items():
            if not outcome.solved:
                print(f"{solver} left {name}: {outcome.cause}, gradient norm {outcome.grad_norm:.1e}")
