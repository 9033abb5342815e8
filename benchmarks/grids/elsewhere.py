"""What `Grid` costs where x is no grid, where one field's unit is a million times another's, and across ranks."""

import math
import statistics
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import cbbgpu
from cbbgpu._types import Array

from .. import workloads
from ..support import common
from .counting import evaluations, least_f, ours
from .field import Field
from .workloads import TUNED

_NO_GRIDS = ("softmax-raw", "softmax-scaled", "tanh-network", "mds", "nmf")
_TWO_FIELDS = {"elastic beam": -1, "registration": 0}  # with the axis that holds them
_FORMS = ("first axis", "last axis", "nest")
_CUT = ("membrane", "free membrane", "periodic cell", "thin plate", "obstacle")
_UNIT = 1e6
_BUDGET = 3000


def without_a_grid(names: tuple[str, ...], seeds: list[int]) -> Iterator[tuple[str, float]]:
    """Each x is flat, and so is taken for a line. These end on the tolerance of `evaluations.real`."""
    for name, seed, method in product(names, seeds, ("lbfgs", "acbb")):
        task = workloads.load(name, seed)
        solve = partial(cbbgpu.minimize, task.fill, task.x0, jac="inplace", method=method, bounds=task.bounds)
        with np.errstate(all="ignore"):
            plain, grid = (solve(gtol=task.gtol, maxfun=task.budget, precondition=p) for p in (None, cbbgpu.Grid()))
        print(name, seed, method, *(f"{each.nfev}{'' if each.success else '!'}" for each in (plain, grid)), flush=True)
        yield method, grid.nfev / plain.nfev


def in_units(field: Field, axis: int, form: str, unit: float) -> Field:
    """The second field is multiplied by the unit."""

    def posed(fields: Array, factor: float) -> Any:
        first, second = np.moveaxis(fields, axis, 0)
        both = [first, factor * second]
        return dict(enumerate(both)) if form == "nest" else np.stack(both, axis=0 if form == "first axis" else -1)

    def fun(x: Any) -> tuple[float, Any]:
        first, second = x.values() if form == "nest" else np.moveaxis(x, 0 if form == "first axis" else -1, 0)
        f, g = field.fun(np.stack([first, second / unit], axis=axis))
        return f, posed(g, 1 / unit)

    return Field(fun, posed(field.x0, unit))


def with_units(side: int, seeds: list[int]) -> Iterator[tuple[str, float]]:
    for (name, axis), seed in product(_TWO_FIELDS.items(), seeds):
        field = TUNED[name](side, seed)
        least = least_f(field)
        for form, method in product(_FORMS, ("lbfgs", "acbb")):
            solver = ours(method, cbbgpu.Grid())
            posings = (in_units(field, axis, form, unit) for unit in (1, _UNIT, 1 / _UNIT))
            natural, *others = (evaluations(solver, posed, least, _BUDGET) for posed in posings)
            print(name, seed, form, method, natural, *others, flush=True)
            yield from ((method, count / natural) for count in others)


def in_slabs(field: Field, count: int) -> Field:
    """A nest of slabs has a pyramid for each, as that many ranks have."""

    def cut(array: Array) -> Any:
        return None if array is None else dict(enumerate(np.split(np.broadcast_to(array, field.x0.shape), count)))

    def fun(x: Any) -> tuple[float, Any]:
        f, g = field.fun(np.concatenate(list(x.values())))
        return f, cut(g)

    return Field(fun, cut(field.x0), field.bounds and (cut(field.bounds[0]), cut(field.bounds[1])))


def with_slabs(side: int, count: int, seed: int) -> Iterator[tuple[str, float]]:
    for name in _CUT:
        field = TUNED[name](side, seed)
        least = least_f(field)
        for method in ("lbfgs", "acbb"):
            solver = ours(method, cbbgpu.Grid())
            whole, cut = (evaluations(solver, posed, least, _BUDGET) for posed in (field, in_slabs(field, count)))
            print(name, count, "slabs", method, whole, cut, flush=True)
            yield method, cut / whole


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    seeds = options.seeds[: 1 if options.quick else None]
    cases = {
        "x is no grid: with `Grid` over without": without_a_grid(_NO_GRIDS[1:2] if options.quick else _NO_GRIDS, seeds),
        "two units over one, with `Grid`": with_units(32 if options.quick else 128, seeds),
    }
    for count in (2,) if options.quick else (2, 8):
        cases[f"{count} slabs over one, with `Grid`"] = with_slabs(32 if options.quick else 256, count, seeds[0])
    rows = []
    for title, found in cases.items():
        pairs = list(found)
        for method in ("lbfgs", "acbb"):
            ratios = [ratio for name, ratio in pairs if name == method]
            mean = statistics.geometric_mean(ratios) if max(ratios) < math.inf else math.inf
            rows.append((title, method, f"{mean:.2f}", f"{max(ratios):.2f}"))
    common.print_table("Evaluations", ("case", "method", "geometric mean", "at worst"), rows)


if __name__ == "__main__":
    main()
