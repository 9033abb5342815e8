"""Solves the real workloads, and compares the evaluations with L-BFGS-B's. This is the headline measure."""

from .. import workloads
from ..support import common, counting

QUICK = ["denoise-tv", "softmax-scaled", "deblur-nonnegative"]


def main() -> None:
    parser = common.parser(__doc__)
    counting.add_options(parser, "0 is the headline set; any other gives new problems of the same kinds")
    options = parser.parse_args()
    common.print_machine()
    names = QUICK if options.quick else list(workloads.WORKLOADS)
    for seed in options.seeds:
        outcomes = counting.solve_all(workloads.load, names, options.solvers, seed)
        cells = {
            solver: {name: f"{o.evaluations}{'' if o.solved else ', unsolved'}" for name, o in results.items()}
            for solver, results in outcomes.items()
        }
        rows = [(name, *(column.get(name, "") for column in cells.values())) for name in names]
        common.print_table(f"Evaluations, seed {seed}", ("workload", *outcomes), rows)
        counting.report(f"Real workloads, seed {seed}", outcomes)


if __name__ == "__main__":
    main()
