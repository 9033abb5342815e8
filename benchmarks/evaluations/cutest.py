"""Solves a set of CUTEst problems, from their own starts and from perturbed ones, and compares with L-BFGS-B."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cbbgpu._types import Array

from ..support import common, counting
from ..support.solvers import WITHOUT_BOUNDS, Task
from .cutest_sets import ABSOLUTE_TOLERANCE, SETS

BUDGET = 20_000
QUICK = {"free": ["BROYDN3DLS", "DIXMAANB", "QING", "VARDIM"], "box": ["BQPGABIM", "LEVYMONT", "TORSION5"]}
_PERTURBATION = 1e-6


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


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("set", choices=SETS)
    counting.add_options(parser, "0 is the problem's own start")
    options = parser.parse_args(argv)
    if options.set == "box" and (unable := WITHOUT_BOUNDS & set(options.solvers)):
        parser.error(f"{', '.join(sorted(unable))} cannot take bounds")
    common.print_machine()
    names = (QUICK if options.quick else SETS)[options.set]
    for seed in options.seeds:
        counting.report(f"Set {options.set}, seed {seed}", counting.solve_all(load, names, options.solvers, seed))


if __name__ == "__main__":
    main()
