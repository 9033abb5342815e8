"""The default test with `Grid`: how often it succeeds, and how much of f's fall a success leaves."""

import math
import statistics
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import cbbgpu
from cbbgpu._types import Array

from ..support import common
from ..support.processes import in_parallel
from .counting import least_f
from .field import Field
from .workloads import WORKLOADS

_BUDGET = 1500
_SOLVES = list(product(("lbfgs", "acbb"), ("float64", "float32")))


def outcome(field: Field, least: float, method: str, dtype: str) -> tuple[int, float]:
    """The evaluations, and the share of the fall that is left. That is NaN unless it succeeds."""

    def fun(x: Array) -> tuple[float, Array]:
        f, g = field.fun(x.astype(float, copy=False))
        return f, g.astype(dtype, copy=False)

    options: dict[str, Any] = {"method": method, "bounds": field.bounds, "kernels": "fused", "maxfun": _BUDGET}
    with np.errstate(all="ignore"):
        result = cbbgpu.minimize(fun, field.x0.astype(dtype), jac=True, precondition=cbbgpu.Grid(), **options)
    return result.nfev, (result.fun - least) / (field.fun(field.x0)[0] - least) if result.success else math.nan


def measure(name: str, side: int, seed: int) -> list[tuple[int, float]]:
    field = WORKLOADS[name](side, seed)
    least = least_f(field)
    outcomes = [outcome(field, least, *solve) for solve in _SOLVES]
    print(name, *(f"{count} ({left:.0e})" for count, left in outcomes), flush=True)
    return outcomes


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    names, side = (["membrane"], 16) if options.quick else (list(WORKLOADS), options.side)
    found = in_parallel(partial(measure, side=side, seed=options.seed), names)
    rows = []
    for solve, outcomes in zip(_SOLVES, zip(*found, strict=True), strict=True):
        shares = [left for _, left in outcomes if not math.isnan(left)]
        mean = statistics.geometric_mean(count for count, _ in outcomes)
        rows.append((*solve, f"{len(shares)} of {len(names)}", f"{max(shares, default=math.nan):.0e}", f"{mean:.0f}"))
    headings = "method", "dtype", "successes", "the most of the fall that one left", "evaluations, geometric mean"
    common.print_table(f"The default test with `Grid`, at {side} points a side", headings, rows)


if __name__ == "__main__":
    main()
