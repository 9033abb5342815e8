"""Every family, with the solvers and dtypes that it is for."""

from collections.abc import Callable
from typing import NamedTuple

import cbbgpu

from . import batches, constrained, fine_grids, in_units, nist, rough, valleys

_PLAIN = ("acbb", "lbfgs")
_DOUBLE = ("float64",)


class Family(NamedTuple):
    make: Callable  # a case, from a seed and a dtype
    count: int  # of seeds
    solvers: tuple[str, ...] = _PLAIN
    dtypes: tuple[str, ...] = ("float64", "float32")


def is_served(name):
    """Whether this version of the package takes that family's problems."""
    return hasattr(cbbgpu, "Constraint") or not name.startswith("constrained.")


def solver_options(name):
    """None if this version of the package has no such solver."""
    method, _, precondition = name.partition(" with ")
    if precondition and not hasattr(cbbgpu, precondition):
        return None
    return {"method": method} | ({"precondition": getattr(cbbgpu, precondition)()} if precondition else {})


_ON_GRIDS = (*_PLAIN, "acbb with Grid", "lbfgs with Grid")
_FAMILIES = [
    Family(in_units.one_unit, 140),
    Family(in_units.mixed_units, 140),
    Family(in_units.two_large_blocks, 9),
    Family(in_units.physical_fits, 24),
    Family(in_units.on_a_set, 30, ("acbb",)),
    Family(in_units.restart_on_a_ball, 20, ("acbb",)),
    Family(valleys.unix_time, 12, dtypes=_DOUBLE),
    Family(valleys.calendar_years, 18),
    Family(valleys.collinear, 20),
    Family(valleys.rosenbrock, 16),
    Family(nist.regression, nist.RUNS, dtypes=_DOUBLE),
    Family(fine_grids.string, 3, _ON_GRIDS),
    Family(fine_grids.spline, 6, _ON_GRIDS),
    Family(fine_grids.beam, 3, _ON_GRIDS),
    Family(fine_grids.raised_fields, 5, _ON_GRIDS),
    Family(rough.rounded_products, 6, dtypes=("float32",)),
    Family(rough.loose_solves, 4, dtypes=_DOUBLE),
    Family(rough.inexact_prox, 4, ("acbb",)),
    Family(rough.fragile_simulator, 10),
    Family(batches.curve_fits, 8, ("batch",)),
    Family(batches.two_peaks, 3, ("batch",), ("float32",)),
    Family(batches.regressions, 9, ("batch",)),
    Family(batches.narrow_quadratics, 2, ("batch",), _DOUBLE),
    Family(constrained.convex_programs, 24),
    *(
        Family(make, 6)
        for make in (
            constrained.answer_at_zero,
            constrained.warm_start,
            constrained.largest_area,
            constrained.far_feasible_set,
            constrained.twisted_lattice,
            constrained.pole_at_a_bound,
            constrained.large_limits,
        )
    ),
    Family(constrained.linear_programs_with_no_answer, 12),
    Family(constrained.leading_eigenvector, 20),
    Family(constrained.far_starts, 24, ("lbfgs",), _DOUBLE),
    Family(constrained.equation_as_constraints, 3),
    Family(constrained.shares_of_a_budget, 3),
    Family(constrained.apex_of_a_cone, 3),
]
FAMILIES = {f"{each.make.__module__.rpartition('.')[2]}.{each.make.__name__}": each for each in _FAMILIES}
