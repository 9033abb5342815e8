"""Seconds and evaluations to a point that is feasible to 1e-6 with f right to 1e-5, against IPOPT, NLopt and SciPy.

The least f is that of our own answer, once the judge has confirmed it. Where f has other local minima, 2% will do.
A peer is stopped after `--patience` times our seconds, and then counts as taking that long.
"""

import contextlib
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from cbbgpu._types import Array

from ..support import common
from .problem import FEASIBLE, OPTIMAL, Problem
from .workloads import WORKLOADS

_OTHER_MINIMA = {"cantilever": 0.02}
_DENSE = 3e7  # entries of a Jacobian, above which NLopt sits out


class _Over(Exception):
    pass


class Race:
    """Times a solver to the first evaluation that is good enough. The judge's own time is left out.

    It ends the solver there, unless there is no limit on the seconds.
    """

    def __init__(self, problem: Problem, least: float, share: float, seconds: float) -> None:
        self._problem = problem
        self._goal = least + share * abs(least)
        self._limit = seconds
        self._started = time.perf_counter()
        self._last: tuple[Array, tuple[float, Array]] | None = None
        self._spent = 0
        self.evaluations = 0
        self.seconds = self.seconds_to_its_stop = seconds
        self.has_won = False

    def __call__(self, x: Array) -> tuple[float, Array]:
        if self._last is not None and np.array_equal(x, self._last[0]):  # f and its gradient, asked for in turn
            return self._last[1]
        f, g = self._problem.fun(x)
        self._last = x.copy(), (f, g)
        self._spent += 1
        now = time.perf_counter()
        if now - self._started > self._limit:
            raise _Over
        if not self.has_won and f <= self._goal and self._problem.violation(x) <= FEASIBLE:
            self.seconds = now - self._started
            self.evaluations = self._spent
            self.has_won = True
            if self._limit < np.inf:
                raise _Over
        self._started += time.perf_counter() - now
        return f, g

    def run(self, solver: Callable[[Problem], object]) -> "Race":
        with contextlib.suppress(_Over), warnings.catch_warnings(action="ignore"):
            solver(self._problem._replace(fun=self))
        self.seconds_to_its_stop = time.perf_counter() - self._started
        return self

    def __str__(self) -> str:
        return f"{self.seconds:.2f} ({self.evaluations:,})" if self.has_won else "unsolved"


def _jacobian(problem: Problem, x: Array) -> list[Any]:
    return [rows.jacobian(x) for rows in problem.constraints]


def ipopt(problem: Problem) -> None:
    import ipyopt

    def entries(matrix: Any) -> Array:
        return matrix.data if scipy.sparse.issparse(matrix) else matrix.ravel()

    def pattern(matrix: Any) -> Any:
        if scipy.sparse.issparse(matrix):
            return scipy.sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        return scipy.sparse.csr_array(np.ones(matrix.shape))

    def into(function: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
        def fill(x: Array, out: Array) -> Array:
            out[...] = function(x)
            return out

        return fill

    def guarded(function: Callable[[Array], Any], instead: Any) -> Callable[[Array], Any]:
        """An exception must not pass through IPOPT's own code."""

        def call(x: Array) -> Any:
            if not ended:
                try:
                    return function(x)
                except _Over:
                    ended.append(True)
            return instead

        return call

    ended: list[bool] = []
    places = scipy.sparse.vstack([pattern(each) for each in _jacobian(problem, problem.x0)], format="csr").tocoo()
    options = {
        "hessian_approximation": "limited-memory",
        "tol": 1e-12,
        "max_iter": 10**5,
        "print_level": 0,
        "sb": "yes",
    }
    ipyopt.Problem(
        problem.x0.size,
        *problem.box(),
        places.shape[0],
        *problem.limits(),
        (places.row, places.col),
        ([], []),
        guarded(lambda x: float(problem.fun(x)[0]), 0.0),
        into(guarded(lambda x: problem.fun(x)[1], 0.0)),
        into(problem.values),
        into(lambda x: np.concatenate([entries(each) for each in _jacobian(problem, x)])),
        intermediate_callback=lambda *_: not ended,
        ipopt_options=options | {"bound_relax_factor": 0.0},
    ).solve(problem.x0.copy())


def nlopt(algorithm: str, problem: Problem) -> None:
    """MMA takes only inequalities. AUGLAG runs NLopt's L-BFGS inside."""
    import nlopt

    lower, upper = problem.limits()
    is_equality = lower == upper
    if lower.size * problem.x0.size > _DENSE or (algorithm == "LD_MMA" and is_equality.any()):
        return

    def objective(x: Array, out: Array) -> float:
        f, g = problem.fun(x)
        out[: out.size] = g[: out.size]
        return float(f)

    def constraints(chosen: Array, sign: int, limits: Array, result: Array, x: Array, out: Array) -> None:
        result[...] = sign * (problem.values(x) - limits)[chosen]
        if out.size:
            blocks = [each.toarray() if scipy.sparse.issparse(each) else each for each in _jacobian(problem, x)]
            out[...] = sign * np.vstack(blocks)[chosen]

    solver = nlopt.opt(getattr(nlopt, algorithm), problem.x0.size)
    if algorithm == "AUGLAG":
        inner = nlopt.opt(nlopt.LD_LBFGS, problem.x0.size)
        inner.set_vector_storage(10)
        inner.set_ftol_rel(1e-10)
        solver.set_local_optimizer(inner)
    solver.set_min_objective(objective)
    solver.set_lower_bounds(problem.box()[0])
    solver.set_upper_bounds(problem.box()[1])
    for add, chosen, sign, limits in (
        (solver.add_equality_mconstraint, is_equality, 1, upper),
        (solver.add_inequality_mconstraint, ~is_equality & (upper < np.inf), 1, upper),
        (solver.add_inequality_mconstraint, ~is_equality & (lower > -np.inf), -1, lower),
    ):
        if chosen.any():
            add(partial(constraints, chosen, sign, limits), np.full(chosen.sum(), 1e-9))
    with contextlib.suppress(nlopt.RoundoffLimited, nlopt.runtime_error):
        solver.optimize(problem.x0)


def trust_constr(problem: Problem) -> None:
    """With products of the Hessian by differences, since its BFGS matrix is dense."""
    constraints = [
        scipy.optimize.NonlinearConstraint(
            rows.fun,
            rows.lower,
            rows.upper,
            partial(lambda r, x: scipy.sparse.csr_array(r.jacobian(x)), rows),
            "2-point",
        )
        for rows in problem.constraints
    ]
    box = problem.box()
    with contextlib.suppress(ValueError):  # it may step out of f's domain
        scipy.optimize.minimize(
            problem.fun,
            problem.x0,
            jac=True,
            hess="2-point",
            method="trust-constr",
            bounds=scipy.optimize.Bounds(*box) if np.isfinite(box).any() else None,
            constraints=constraints,
            options={"gtol": 1e-14, "xtol": 1e-16, "maxiter": 10**5},
        )


PEERS: dict[str, Callable[[Problem], None]] = {
    "IPOPT": ipopt,
    "NLopt's MMA": partial(nlopt, "LD_MMA"),
    "NLopt's AUGLAG": partial(nlopt, "AUGLAG"),
    "trust-constr": trust_constr,
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--patience", type=float, default=30.0)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    options = parser.parse_args()
    common.print_machine()
    rows = []
    speed_ups = []
    for name in ["dose-plan"] if options.quick else options.workloads:
        problem = WORKLOADS[name](options.seed)
        result = problem.solve()  # which also compiles the kernels
        assert result.success and problem.is_solved_at(result.x, np.concatenate(result.multipliers or [])), name
        race = partial(Race, problem, result.fun, _OTHER_MINIMA.get(name, OPTIMAL))
        ours = race(np.inf).run(Problem.solve)
        theirs = [race((2 if options.quick else options.patience) * ours.seconds).run(peer) for peer in PEERS.values()]
        speed_ups.append(min(each.seconds for each in theirs) / ours.seconds)
        size = f"{name}: {problem.x0.size:,}, {sum(problem.sizes()):,}"
        rows.append((size, ours, f"{ours.seconds_to_its_stop:.2f} ({result.nfev:,})", *theirs, f"{speed_ups[-1]:.1f}"))
    headings = ("variables, constraints", "L-BFGS", "to its own stop", *PEERS, "speed-up on the fastest")
    common.print_table("Seconds (evaluations)", headings, rows)
    print(f"\nGeometric mean of the speed-ups: {statistics.geometric_mean(speed_ups):.1f}")


if __name__ == "__main__":
    main()
