"""Counts evaluations until f is within 1e-7 of its whole fall."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

import cbbgpu
from cbbgpu._types import Array

from .field import Field

SHARE = 1e-7
_REFERENCE_BUDGET = 2000
_POLISH = 20

Function = Callable[[Any], tuple[float, Any]]
Solver = Callable[[Field, Function, int], Any]  # it is given the objective that counts, and a budget


class _Reached(Exception):
    pass


def ours(method: Any, precondition: Any = None) -> Solver:
    def solve(field: Field, fun: Function, budget: int) -> Any:
        options = {"method": method, "precondition": precondition, "bounds": field.bounds, "kernels": "fused"}
        return cbbgpu.minimize(fun, field.x0, jac=True, gtol=0, maxfun=budget, **options)

    return solve


def lbfgsb(field: Field, fun: Function, budget: int) -> Any:
    shape = field.x0.shape

    def flat(x: Array) -> tuple[float, Array]:
        f, g = fun(x.reshape(shape))
        return f, g.ravel()

    bounds = field.bounds and scipy.optimize.Bounds(*(np.broadcast_to(side, shape).ravel() for side in field.bounds))
    options = {"gtol": 0, "ftol": 0, "maxfun": budget, "maxiter": budget}
    return scipy.optimize.minimize(flat, field.x0.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def multigrid(field: Field, fun: Function, budget: int) -> None:
    """PyAMG's conjugate gradients with smoothed aggregation, given the matrix. An iteration counts as one."""
    import pyamg

    matrix = scipy.sparse.csr_matrix(field.hessian)
    is_used = matrix.diagonal() > 0
    load = -fun(field.x0)[1].ravel()

    def judge(solution: Array) -> None:
        x = np.zeros(is_used.size)
        x[is_used] = solution
        fun(x.reshape(field.x0.shape))

    levels = pyamg.smoothed_aggregation_solver(matrix[is_used][:, is_used], max_coarse=100)
    levels.solve(load[is_used], tol=1e-30, maxiter=budget, accel="cg", callback=judge)


def least_f(field: Field) -> float:
    """Where L-BFGS with `Grid` gets no further, and L-BFGS-B goes on from there."""
    x = ours("lbfgs", cbbgpu.Grid())(field, field.fun, _REFERENCE_BUDGET).x
    return float(lbfgsb(field._replace(x0=x), field.fun, _POLISH).fun)


def evaluations(solver: Solver, field: Field, least: float, budget: int) -> float:
    """inf if it does not get there."""
    values: list[float] = []

    def counted(x: Any) -> tuple[float, Any]:
        f, g = field.fun(x)
        values.append(f)
        if f - least <= SHARE * (values[0] - least):
            raise _Reached
        return f, g

    with contextlib.suppress(_Reached), np.errstate(all="ignore"):
        solver(field, counted, budget)
        return math.inf
    return len(values)
