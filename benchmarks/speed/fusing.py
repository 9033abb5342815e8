"""Own time per evaluation on small problems, by kernel set and beside L-BFGS-B's. It sets where "auto" fuses."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

import cbbgpu

from ..support import common
from .overhead import lbfgsb, ours, own_seconds

_LOAD = """
import time, numpy as np, cbbgpu
started = time.perf_counter()
cbbgpu.minimize(lambda x: (np.sum(x**4), 4 * x**3), np.arange(9.0), jac=True, method="lbfgs", kernels="fused", maxfun=9)
print(time.perf_counter() - started)
"""


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    load = min(float(subprocess.check_output([sys.executable, "-c", _LOAD])) for _ in range(1 if quick else 3))
    solvers: list[Callable[..., None]] = [
        partial(ours, method=method, kernels=kernels)
        for method in ("lbfgs", "acbb")
        for kernels in ("portable", "fused")
    ]
    solvers.append(lbfgsb)
    rows = []
    for n in (100,) if quick else (10, 100, 300, 1000, 2048, 4096, 8192, 16384, 32768):
        problem = cbbgpu.problems.quadratic(n, condition=1e6)
        rounds = [[own_seconds(solver, problem, 50) for solver in solvers] for _ in range(2 if quick else 15)]
        seconds = np.min(rounds, axis=0)
        rows.append((n, *(f"{1e6 * each:.0f}" for each in seconds), f"{load / (seconds[0] - seconds[1]):,.0f}"))
    headings = "n", "L-BFGS, portable", "fused", "ACBB, portable", "fused", "L-BFGS-B", "evaluations that repay loading"
    common.print_table(f"Own microseconds per evaluation. Loading the fused kernels takes {load:.2f} s", headings, rows)


if __name__ == "__main__":
    main()
