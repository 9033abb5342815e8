"""A problem with a judge that knows nothing of our convergence test, and what can come of solving it."""

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

import cbbgpu
from benchmarks.evaluations.units import WRONG

BUDGET = 2000
_CLAIMS = ("CONVERGED", "INFEASIBLE", "UNBOUNDED")


class Outcome(StrEnum):
    SOLVED = "solved"
    FALSE_CLAIM = "false claim"  # of success, of infeasibility or of no bound
    FALSE_FAILURE = "false failure"  # no success, at the right point
    UNSOLVED = "unsolved"  # and it says so
    RAISED = "raised"


def outcome_of(status, is_right, truth="CONVERGED"):
    """Where noise sets the accuracy, the truth is PRECISION, and a success at the right point will do as well."""
    if truth == "PRECISION" and status in (truth, "CONVERGED") and is_right:
        return Outcome.SOLVED
    if status in _CLAIMS:
        return Outcome.SOLVED if status == truth and is_right else Outcome.FALSE_CLAIM
    return Outcome.FALSE_FAILURE if is_right and truth == "CONVERGED" else Outcome.UNSOLVED


class Case(NamedTuple):
    fun: Callable  # returns f and the gradient
    x0: np.ndarray
    is_right: Callable  # of the x that is returned
    options: dict | None = None
    truth: str = "CONVERGED"  # the status that it deserves
    restarts: bool = False  # the solve that counts begins where a first one ended

    def endings(self, solver):
        """The outcome and the evaluations, in a list of one."""
        options = {"jac": True, "maxfun": BUDGET} | solver | (self.options or {})
        x0 = cbbgpu.minimize(self.fun, self.x0, **options).x if self.restarts else self.x0
        result = cbbgpu.minimize(self.fun, x0, **options)
        return [(outcome_of(result.status.name, self.is_right(result.x), self.truth), result.nfev)]


class Batch(NamedTuple):
    fun: Callable
    x0: np.ndarray
    args: tuple
    are_right: Callable  # of all the rows
    bounds: tuple | None = None

    def endings(self, solver):
        result = cbbgpu.minimize_batch(self.fun, self.x0, self.args, jac=True, bounds=self.bounds, maxfun=BUDGET)
        rows = zip(result.status.tolist(), self.are_right(result.x), result.nfev.tolist(), strict=True)
        return [(outcome_of(cbbgpu.Status(status).name, is_right), nfev) for status, is_right, nfev in rows]


def rounded(fun):
    """An objective that works in float64, and returns its gradient in x's dtype."""

    def wrapped(x):
        f, g = fun(x.astype(float))
        return f, g.astype(x.dtype)

    return wrapped


def by_least_f(fun, x0, answer, dtype, **options):
    """A case for an objective in float64, which is judged by how far f is above that at the answer."""
    least = fun(answer)[0]

    def is_right(x):
        return fun(x.astype(float))[0] - least <= WRONG[dtype] * abs(least)

    return Case(rounded(fun), np.asarray(x0, dtype), is_right, options)


def near(answer, share):
    """A judge by the distance from the answer, over its size or 1."""
    return lambda x: np.max(np.abs(x - answer)) <= share * max(1, np.max(np.abs(answer)))
