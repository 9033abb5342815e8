"""Seconds for a new process to finish a small solve on the fused CPU kernels, with an empty and a full cache."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from ..support import common

_PROGRAM = """
import numpy as np, cbbgpu
fun = lambda x: ((np.cosh(x - 1) + x**4).sum(axis=-1), np.sinh(x - 1) + 4 * x**3)
x0 = np.linspace(0, 2, 10_000)
assert np.all({}.success)
"""
CALLS = {
    "ACBB": "cbbgpu.minimize(fun, x0, jac=True)",
    "ACBB with bounds": "cbbgpu.minimize(fun, x0, jac=True, bounds=(0, 3))",
    "L-BFGS": "cbbgpu.minimize(fun, x0, jac=True, method='lbfgs')",
    "L-BFGS with bounds": "cbbgpu.minimize(fun, x0, jac=True, method='lbfgs', bounds=(0, 3))",
    "a batch": "cbbgpu.minimize_batch(fun, x0.reshape(-1, 4), jac=True)",
}


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    rows = []
    for name, call in list(CALLS.items())[: 1 if quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            command, environment = (
                [sys.executable, "-c", _PROGRAM.format(call)],
                os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            run = partial(subprocess.run, command, env=environment, check=True)
            rows.append((name, *(f"{common.timed(run)[0]:.1f}" for _ in range(2))))
    common.print_table("Seconds", ("solve", "the first process", "the second"), rows)


if __name__ == "__main__":
    main()
