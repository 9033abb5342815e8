"""Evaluations on the real workloads with more pairs, beside L-BFGS-B's at equal pairs and at equal memory."""

import statistics
from functools import partial

import cbbgpu

from .. import workloads
from ..support import common, solvers
from .real import QUICK

PAIRS = (10, 30, 100)


def in_our_memory(pairs: int) -> int:
    """The pairs of L-BFGS-B, at 17 + 2 m vectors, that fit in our 4.5 + m. It takes at least one."""
    return max(1, int((pairs - 12.5) / 2))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    common.print_machine()
    ours = {m: partial(solvers.ours, cbbgpu.LBFGS(pairs=m)) for m in PAIRS}
    theirs = {m: partial(solvers.lbfgsb, pairs=m) for m in {*PAIRS, *map(in_our_memory, PAIRS)}}
    tasks = [workloads.load(name, options.seed) for name in (QUICK[1:2] if options.quick else workloads.WORKLOADS)]
    mine, peer = (
        {m: [solvers.run(each, task) for task in tasks] for m, each in side.items()} for side in (ours, theirs)
    )

    def cell(outcomes: list[solvers.Outcome]) -> str:
        ratios = [
            a.evaluations / b.evaluations for a, b in zip(outcomes, peer[10], strict=True) if a.solved and b.solved
        ]
        return f"{statistics.geometric_mean(ratios):.2f}" + f" ({len(ratios)} solved)" * (len(ratios) < len(tasks))

    rows = [(m, m + 4.5, cell(mine[m]), cell(peer[m]), in_our_memory(m), cell(peer[in_our_memory(m)])) for m in PAIRS]
    headings = "pairs", "our vectors", "ours", "L-BFGS-B's", "its pairs in our memory", "its evaluations then"
    common.print_table("Evaluations over L-BFGS-B's with ten pairs, as a geometric mean", headings, rows)


if __name__ == "__main__":
    main()
