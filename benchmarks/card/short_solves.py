"""A few iterations on each family of kernels, for `compute-sanitizer` to watch."""

from typing import Any

import cupy
import numpy as np

import cbbgpu

from ..support import common

_CASES: list[dict[str, Any]] = [
    {"method": "acbb"},
    {"method": "lbfgs", "bounds": (0.2, 0.8)},
    {"method": "acbb", "bounds": (0.2, 0.8)},
    {"method": "lbfgs", "precondition": cbbgpu.Grid()},
    {"method": "acbb", "bounds": (0.2, 0.8), "precondition": cbbgpu.Grid()},
    {"method": "lbfgs", "penalty": cbbgpu.L1(0.01)},
    {"method": "cg"},
]


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    cupy.cuda.set_allocator(None)  # within a pool's block an overrun would not be seen
    shape = (37, 71) if quick else (137, 171)  # the second gives a pyramid a level of many blocks
    for real in ("float32",) if quick else ("float32", "float64"):
        problem = cbbgpu.problems.denoise(np.random.default_rng(0).random(shape), dtype=real)
        for case in _CASES[: 2 if quick else None]:
            options = case | {"jac": "inplace", "backend": "cupy", "kernels": "fused", "maxiter": 12}
            result = cbbgpu.minimize(problem.inplace, problem.x0, problem.args, **options)
            if result.status.name not in ("MAXITER", "CONVERGED"):
                raise RuntimeError(f"{case}: {result.message}")
    for n in (4,) if quick else (4, 57, 2304):
        x0 = cupy.ones((9, n), np.float32)
        rows = cbbgpu.minimize_batch(lambda x: ((x**4 + x * x).sum(1), 4 * x**3 + 2 * x), x0, jac=True, kernels="fused")
        if not rows.success.all():
            raise RuntimeError(f"a batch with rows of {n}: {rows}")


if __name__ == "__main__":
    main()
