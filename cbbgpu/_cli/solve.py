"""`cbbgpu solve`."""

import argparse
import sys
import time

from .._backends import choose_backend
from .._kernels import KERNEL_CHOICES
from .._metric.grid import Grid
from .._minimize.front import minimize
from .._solver.methods import METHODS
from ..problems._catalogue import CATALOGUE, require_fit
from .parsing import DTYPES, count


def describe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", choices=CATALOGUE)
    parser.add_argument("-n", type=count, default=100_000, help="variables (default 1e5)")
    parser.add_argument("--backend", default="numpy", help="numpy (the default), cupy, cupy:1 or auto")
    parser.add_argument("--dtype", choices=DTYPES, default="float64")
    parser.add_argument("--method", type=str.lower, choices=METHODS, default="acbb")
    parser.add_argument("--grid", action="store_true", help="precondition with cbbgpu.Grid()")
    parser.add_argument("--kernels", choices=KERNEL_CHOICES, default="auto")
    parser.add_argument("--gtol", type=float, help="the tolerance on the gradient's sup-norm")
    parser.add_argument("--g", dest="gtol", type=float, help=argparse.SUPPRESS)  # still short for it, beside --grid
    parser.add_argument("--maxiter", type=count)
    parser.add_argument("--max-time", type=float, metavar="SECONDS")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    backend = choose_backend(options.backend, None)
    require_fit(options.problem, options.n, options.dtype, backend, options.method, options.grid)
    problem = CATALOGUE[options.problem].make(options.n, dtype=options.dtype)
    passed_on = {
        name: getattr(options, name) for name in ("backend", "method", "kernels", "gtol", "maxiter", "max_time")
    }
    passed_on["precondition"] = Grid() if options.grid else None
    started = time.perf_counter()
    result = minimize(
        problem.inplace, problem.x0, problem.args, jac="inplace", progress=sys.stderr.isatty(), **passed_on
    )
    print(f"{result}\n{'seconds':>9}: {time.perf_counter() - started:.3g}, with any compilation")
    if not result.success:
        raise RuntimeError(result.message)
