"""Evaluations of this checkout over those of another commit, on the real workloads or a set of CUTEst problems."""

import importlib
import itertools
import statistics
from collections.abc import Callable, Container
from types import ModuleType
from typing import NamedTuple

import numpy as np

import cbbgpu

from .. import workloads
from ..support import common
from ..support.baseline import checked_out
from ..support.solvers import Task
from . import cutest, cutest_sets, real

_WITHOUT_BOUNDS = ("cg", "prp+")


class Problems(NamedTuple):
    names: list[str]
    load: Callable[[str, int], Task]
    convex: Container[str]


class Count(NamedTuple):
    evaluations: int
    solved: bool

    def __str__(self) -> str:
        return f"{self.evaluations}{'' if self.solved else '!'}"


class Pair(NamedTuple):
    name: str
    seed: int
    ours: Count
    theirs: Count

    @property
    def ratio(self) -> float:
        return self.ours.evaluations / self.theirs.evaluations


def problems_of(name: str, quick: bool) -> Problems:
    if name == "real":
        return Problems(real.QUICK[:2] if quick else list(workloads.WORKLOADS), workloads.load, workloads.CONVEX)
    return Problems((cutest.QUICK if quick else cutest_sets.SETS)[name], cutest.load, cutest_sets.CONVEX)


def count(package: ModuleType, task: Task, method: str, default_test: bool, **more: float) -> Count:
    """A tolerance is checked afresh. The default test is taken at its word, which `units` and `blocks` examine."""
    gtol = None if default_test else task.gtol
    with np.errstate(all="ignore"):
        result = package.minimize(
            task.fill, task.x0, jac="inplace", method=method, bounds=task.bounds, gtol=gtol, maxfun=task.budget, **more
        )
    return Count(result.nfev, result.success if default_test else task.grad_norm(result.x) <= task.gtol)


def worst(pairs: list[Pair]) -> str:
    if not pairs:
        return ""
    pair = max(pairs, key=lambda each: each.ratio)
    return f"{pair.ratio:.2f} ({pair.name}, seed {pair.seed})"


def summary(pairs: list[Pair], convex: Container[str]) -> tuple[object, ...]:
    both = [pair for pair in pairs if pair.ours.solved and pair.theirs.solved]
    return (
        f"{statistics.geometric_mean(pair.ratio for pair in both):.3f}" if both else "",
        worst(both),
        worst([pair for pair in both if pair.name in convex]),
        f"{sum(pair.ours.solved for pair in pairs)} of {len(pairs)}",
        f"{sum(pair.theirs.solved for pair in pairs)} of {len(pairs)}",
    )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("set", nargs="?", choices=("real", *cutest_sets.SETS), default="real")
    parser.add_argument("--baseline", metavar="COMMIT", default="HEAD", help="default: HEAD")
    parser.add_argument("--default-test", action="store_true", help="give no tolerance")
    parser.add_argument("--ftol", type=float, help="loosen this checkout's default test, and not the baseline's")
    parser.add_argument("--methods", nargs="+", default=["lbfgs"], help="as `minimize` names them; default: lbfgs")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="as in `real` and `cutest`")
    options = parser.parse_args()
    options.default_test |= options.ftol is not None
    loosened = {} if options.ftol is None else {"ftol": options.ftol}
    common.print_machine()
    problems = problems_of(options.set, options.quick)
    pairs: dict[str, list[Pair]] = {method: [] for method in options.methods}
    print(f"Evaluations here, then at {options.baseline}. ! is unsolved.")
    with checked_out(options.baseline) as baseline:
        assert baseline is not None
        earlier = importlib.import_module(baseline)
        for seed, name in itertools.product(options.seeds, problems.names):
            task = problems.load(name, seed)
            for method in pairs:
                if task.bounds is None or method not in _WITHOUT_BOUNDS:
                    ours = count(cbbgpu, task, method, options.default_test, **loosened)
                    theirs = count(earlier, task, method, options.default_test)
                    pairs[method].append(Pair(name, seed, ours, theirs))
                    print(method, name, f"seed {seed}:", ours, theirs, flush=True)
    test = "the default test" if options.default_test else "a given tolerance"
    title = f"Set {options.set}, {test}: evaluations over {options.baseline}'s, where both solve"
    headings = "method", "geometric mean", "at worst", "the worst convex one", "solved", f"by {options.baseline}"
    common.print_table(title, headings, [(method, *summary(each, problems.convex)) for method, each in pairs.items()])


if __name__ == "__main__":
    main()
