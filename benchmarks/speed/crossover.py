"""Which method is fastest at which cost of an evaluation, from its count on the real workloads and its own time."""

import math
import statistics
from functools import partial

import cbbgpu

from .. import workloads
from ..evaluations import real
from ..support import common, counting
from ..support.solvers import METHODS
from . import overhead

_RIVALS = ("ACBB", "ABBmin", "L-BFGS, 1 pair", "L-BFGS")


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    outcomes = counting.solve_all(workloads.load, real.QUICK if quick else list(workloads.WORKLOADS), _RIVALS)
    problem = cbbgpu.problems.rosenbrock(200_000 if quick else 20_000_000)
    counts = {name: counting.cost(outcomes, name) for name in _RIVALS}
    own = {}
    for name in _RIVALS:
        rounds = overhead.alternate(partial(overhead.ours, method=METHODS[name]), problem, 3)
        own[name] = statistics.median(seconds / triad for seconds, triad in rounds)

    def overtakes(name: str, other: str) -> str:
        saved = counts[other] - counts[name]
        cost = (counts[name] * own[name] - counts[other] * own[other]) / saved if saved > 0 else math.nan
        return "" if math.isnan(cost) else f"{cost:.1f}" if cost > 0 else "any"

    rows = [
        (name, f"{counts[name]:.2f}", f"{own[name]:.1f}", *(overtakes(name, o) for o in _RIVALS[:-1]))
        for name in _RIVALS
    ]
    headings = ("method", "evaluations over L-BFGS-B's", "own triads", *(f"beats {name} from" for name in _RIVALS[:-1]))
    common.print_table("Crossovers, in triads per evaluation of the objective", headings, rows)


if __name__ == "__main__":
    main()
