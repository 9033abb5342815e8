"""Seconds for a new process to finish a small solve on the fused CPU kernels, with an empty and a full cache."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

from ..support import common
from ..support.baseline import add_baseline, checked_out

_PROGRAM = """
import numpy as np, {package} as cbbgpu
fun = lambda x: ((np.cosh(x - 1) + x**4).sum(axis=-1), np.sinh(x - 1) + 4 * x**3)
x0 = np.linspace(0, 2, 100_000)
assert np.all(cbbgpu.{call}.success)
"""
CALLS = {
    "ACBB": "minimize(fun, x0, jac=True)",
    "ACBB with bounds": "minimize(fun, x0, jac=True, bounds=(0, 3))",
    "L-BFGS": "minimize(fun, x0, jac=True, method='lbfgs')",
    "L-BFGS with bounds": "minimize(fun, x0, jac=True, method='lbfgs', bounds=(0, 3))",
    "a batch": "minimize_batch(fun, x0.reshape(-1, 4), jac=True)",
}


def first_and_second(package: str, call: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _PROGRAM.format(package=package, call=call)]
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": os.pathsep.join(sys.path)}
        run = partial(subprocess.run, command, env=environment, check=True)
        return common.timed(run)[0], common.timed(run)[0]


def main() -> None:
    parser = common.parser(__doc__)
    add_baseline(parser)
    options = parser.parse_args()
    common.print_machine()
    rows = []
    with checked_out(options.baseline) as baseline:
        for name, call in list(CALLS.items())[: 1 if options.quick else None]:
            times = []
            ratios = []
            for _ in range(1 if options.quick else 3):
                first, second = first_and_second("cbbgpu", call)
                times.append((first, second))
                if baseline and call.startswith("minimize("):
                    their_first, their_second = first_and_second(baseline, call)
                    ratios.append((first - second) / (their_first - their_second))
            medians = (f"{statistics.median(each):.1f}" for each in zip(*times, strict=True))
            rows.append((name, *medians, f"{statistics.median(ratios):.2f}" if ratios else ""))
    common.print_table("Seconds", ("solve", "the first process", "the second", "compiling, over the baseline"), rows)


if __name__ == "__main__":
    main()
