"""Solves a set of CUTEst problems, from their own starts and from perturbed ones, and compares with L-BFGS-B."""

import importlib.metadata
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cbbgpu._types import Array

from ..support import common, counting
from ..support.solvers import WITHOUT_BOUNDS, Task
from .cutest_sets import ABSOLUTE_TOLERANCE, SETS

BUDGET = 20_000
QUICK = {"free": ["BROYDN3DLS", "DIXMAANB", "QING", "VARDIM"], "box": ["BQPGABIM", "LEVYMONT", "TORSION5"]}
_PERTURBATION = 1e-6


def problem_class(name: str) -> Any:
    """From its own module. The `__init__` files of sif2jax would first build every problem, for over two minutes."""
    root = Path(str(importlib.metadata.distribution("sif2jax").locate_file("sif2jax")))
    definition = re.compile(rf"^class {name}\(", re.MULTILINE)
    files = [each for each in root.glob("cutest/_*/*.py") if definition.search(each.read_text("utf-8"))]
    # A few names are defined twice.
    file = max(files, key=lambda each: ("unconstrained" in each.parent.name, each.stem == name.lower()))
    parts = file.relative_to(root.parent).with_suffix("").parts
    for depth in range(1, len(parts)):
        package = ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(root.parent.joinpath(*parts[:depth]))]
        sys.modules.setdefault(package.__name__, package)
    return getattr(importlib.import_module(".".join(parts)), name)


def load(name: str, seed: int = 0, **size: int) -> Task:
    """Compiled before it is returned. A seed other than 0 moves each x0[i] by up to 1e-6 (1 + |x0[i]|)."""
    import jax

    jax.config.update("jax_enable_x64", True)
    problem = problem_class(name)(**size)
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
