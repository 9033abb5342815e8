"""Solves a set of CUTEst problems, from their own starts and from perturbed ones, and compares with L-BFGS-B."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from cbbgpu._types import Array

from . import common
from .cutest_sets import ABSOLUTE_TOLERANCE, SETS
from .solvers import SOLVERS, Outcome, Task, run

BUDGET = 20_000
QUICK = {"free": ["BROYDN3DLS", "DIXMAANB", "QING", "VARDIM"], "box": ["BQPGABIM", "LEVYMONT", "TORSION5"]}
_PERTURBATION = 1e-6

Outcomes = dict[str, dict[str, Outcome]]  # by solver, then by problem


def load(name: str, seed: int = 0, **size: int) -> Task:
    """Compiled before it is returned. A seed other than 0 moves each x0[i] by up to 1e-6 (1 + |x0[i]|)."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import sif2jax

    problem = type(sif2jax.cutest.get_problem(name))(**size)
    value: Any = jax.jit(lambda x: problem.objective(x, problem.args))
    both = jax.jit(jax.value_and_grad(value))

    def fill(x: Array, out: Array) -> float:
        f, out[...] = both(x)
        return float(f)

    x0 = np.array(problem.y0, np.float64)
    if seed:
        x0 += _PERTURBATION * (1 + np.abs(x0)) * np.random.default_rng(seed).uniform(-1, 1, x0.shape)
    task = Task(fill, x0, 1e-6, BUDGET, value=lambda x: float(value(x)))
    value(x0)
    first_norm = task.grad_norm(x0)
    if name in SETS["box"]:
        task.bounds = np.array(problem.bounds[0], np.float64), np.array(problem.bounds[1], np.float64)
    elif name not in ABSOLUTE_TOLERANCE:
        task.gtol = max(1e-6, 1e-12 * first_norm)
    return task


def solve_all(names: Sequence[str], solvers: Sequence[str], seed: int = 0) -> Outcomes:
    outcomes: Outcomes = {solver: {} for solver in solvers}
    for name in tqdm(names, leave=False, disable=None):
        task = load(name, seed)
        for solver in solvers:
            outcomes[solver][name] = run(SOLVERS[solver], task)
    return outcomes


def cost(outcomes: Outcomes, solver: str) -> float:
    """The geometric mean of evaluations over L-BFGS-B's, where both solve."""
    pairs = zip(outcomes[solver].values(), outcomes["L-BFGS-B"].values(), strict=True)
    return statistics.geometric_mean(a.evaluations / b.evaluations for a, b in pairs if a.solved and b.solved)


def report(title: str, outcomes: Outcomes) -> None:
    rows = []
    for solver, results in outcomes.items():
        denied = sum(outcome.claimed and not outcome.solved for outcome in results.values())
        solved = sum(outcome.solved for outcome in results.values())
        rows.append((solver, f"{solved} of {len(results)}", f"{cost(outcomes, solver):.2f}", denied))
    common.print_table(title, ("solver", "solved", "evaluations over L-BFGS-B's", "successes denied"), rows)
    print()
    for solver in ("ACBB", "ABBmin"):
        for name, outcome in outcomes.get(solver, {}).items():
            if not outcome.solved:
                print(f"{solver} left {name}: {outcome.cause}, gradient norm {outcome.grad_norm:.1e}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["ACBB", "ABBmin"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="0 is the problem's own start")
    options = parser.parse_args(argv)
    if options.set == "box" and (
        unable := {"PRP+", "CG_DESCENT", "torch LBFGS", "optax L-BFGS"} & set(options.solvers)
    ):
        parser.error(f"{', '.join(sorted(unable))} cannot take bounds")
    common.print_machine()
    names, solvers = (
        (QUICK if options.quick else SETS)[options.set],
        list(dict.fromkeys([*options.solvers, "L-BFGS-B"])),
    )
    for seed in options.seeds:
        report(f"Set {options.set}, seed {seed}", solve_all(names, solvers, seed))


if __name__ == "__main__":
    main()
