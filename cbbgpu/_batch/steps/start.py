"""The start of every row in array operations, for all the sets but CUDA's."""

from dataclasses import fields
from typing import Any, NamedTuple

from array_api_compat import is_jax_array

from ..._solver.stopping.words import Flag, Real
from ..._types import Array
from ..rule import start
from ..rule.row import Row, Whole
from ..rule.variables import test_terms
from .interface import Given, Plan
from .sums import added_up


class Start(NamedTuple):
    """Vectors have a line for each variable and a column for each row. Bounds that all rows share have one column."""

    row: Row
    x: Array
    g: Array
    d: Array  # the direction
    diagonal: Array
    scale: Array
    lower: Array
    upper: Array


def start_rows(xp: Any, given: Given, plan: Plan) -> Start:
    f, g = (xp.astype(each, each.dtype, copy=True) for each in (given.f, given.g))
    first = start.First._make(transposed(xp, each) for each in (given.x, g, given.lower, given.upper))
    extent = added_up(xp, start.extent_terms(first))
    slopes = added_up(xp, start.slope_terms(first, extent))
    floor = added_up(xp, start.floor_terms(first, extent, slopes))
    share = start.share_of_scale(first, extent, slopes, floor, plan.settings)
    norms = added_up(xp, start.norm_terms(first, share))
    v = start.started(first, share, norms)

    blank = {Real: xp.zeros_like(f), Whole: xp.zeros_like(f, dtype=xp.int32), Flag: xp.zeros_like(f, dtype=xp.bool)}
    row = Row(*(blank[field.type] for field in fields(Row)))
    test = added_up(xp, test_terms(v, blank[Flag]))
    extent = extent._replace(width=extent.width + blank[Real])  # shared bounds have one column
    start.begin(row, f, extent, norms, test, plan.gtol, plan.rtol, plan.budget)
    return Start(row, v.x, v.g, start.first_direction(v), v.diagonal, v.scale, v.lower, v.upper)


def transposed(xp: Any, matrix: Array) -> Array:
    """In memory too, since NumPy is slow along a short axis."""
    if is_jax_array(matrix):  # whose rows may be sharded
        return matrix.T
    return xp.reshape(xp.reshape(matrix.T, (-1,)), matrix.shape[::-1])
