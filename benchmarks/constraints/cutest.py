"""Solves small constrained CUTEst problems with no tolerance, and lets SLSQP go on from each answer to judge it."""

import statistics
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.optimize

from cbbgpu._types import Array

from ..evaluations.cutest import problem_class
from ..support import common
from .problem import FEASIBLE, OPTIMAL, Problem, Rows

# By their names in sif2jax 0.0.8. The method was tuned on the first set.
_HOCK_SCHITTKOWSKI = """
6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 26 27 28 29 30 31 32 33 34 35 36 37 39 40 41 42 43 44 46 47 48 49
50 51 52 53 54 55 56 57 60 61 62 63 64 65 66 71 72 73 76 77 78 79 80 81 83 93 100 104 106 111 112 113 116 117 119
"""
_OTHERS = """
ALSOTAME AVGASA AVGASB BIGGSC4 BT1 BT2 BT3 BT4 BT5 BT6 BT7 BT8 BT9 BT10 BT11 BT12 BT13 BYRDSPHR CB2 CB3 GIGOMEZ1
GIGOMEZ2 GIGOMEZ3 HIMMELP2 LOOTSMA MADSEN MARATOS MINMAXRB SIMPLLPA SIMPLLPB
"""
# sif2jax does not give the side of an inequality. These reach their published least f if it is "at most 0".
_AT_MOST = """
CANTILVR CHACONN1 CHACONN2 DIPIGRI MAKELA1 MAKELA2 PENTAGON POLAK1 POLAK5 ZECEVIC2 ZECEVIC3 ZECEVIC4
"""
SETS = {"hs": [f"HS{number}" for number in _HOCK_SCHITTKOWSKI.split()], "others": (_OTHERS + _AT_MOST).split()}
_BUDGET = 20_000


def load(name: str) -> Problem:
    import jax
    from jax.flatten_util import ravel_pytree

    jax.config.update("jax_enable_x64", True)
    problem = problem_class(name)()
    x0 = np.array(problem.y0, float)
    counts = [ravel_pytree(side)[0].size for side in problem.constraint(problem.y0)]
    both = jax.jit(jax.value_and_grad(lambda x: problem.objective(x, problem.args)))
    values = jax.jit(lambda x: ravel_pytree(problem.constraint(x))[0])
    jacobian = jax.jit(jax.jacfwd(values))

    def fun(x: Array) -> tuple[float, Array]:
        f, g = both(x)
        return float(f), np.array(g)

    at_most = name in _AT_MOST.split()
    rows = Rows(
        lambda x: np.array(values(x)),
        lambda x, v: v @ np.asarray(jacobian(x)),
        lambda x: np.array(jacobian(x)),
        np.repeat([0, -np.inf if at_most else 0], counts).astype(float),
        np.repeat([0, 0 if at_most else np.inf], counts).astype(float),
    )
    lower, upper = (-np.inf, np.inf) if problem.bounds is None else np.array(problem.bounds, float)
    return Problem(fun, np.clip(x0, lower, upper), [rows], (lower, upper), is_convex=False)


def slsqp(problem: Problem, x0: Array) -> Any:
    (rows,) = problem.constraints
    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(
            problem.fun,
            x0,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(*problem.box()),
            constraints=scipy.optimize.NonlinearConstraint(rows.fun, rows.lower, rows.upper, rows.jacobian),
            options={"ftol": 1e-12, "maxiter": 1000},
        )


def is_feasible(problem: Problem, x: Array) -> bool:
    """Relative to a constraint's terms where they exceed 1, since some are of a million."""
    (rows,) = problem.constraints
    c = rows.fun(x)
    return bool(
        np.all(abs(c - np.clip(c, rows.lower, rows.upper)) <= FEASIBLE * np.maximum(1, abs(rows.jacobian(x)) @ abs(x)))
    )


def is_solved(problem: Problem, x: Array) -> bool:
    f = problem.fun(x)[0]
    further = slsqp(problem, x)
    is_beaten = is_feasible(problem, further.x) and further.fun < f - OPTIMAL * max(1, abs(f))
    return is_feasible(problem, x) and not is_beaten


def report(title: str, names: Sequence[str], method: str) -> None:
    rows = []
    ratios = []
    solved = false = by_slsqp = 0
    for name in names:
        problem = load(name)
        result = problem.solve(method=method, maxfun=_BUDGET)
        theirs = slsqp(problem, problem.x0)
        they_solve = is_solved(problem, theirs.x)
        by_slsqp += they_solve
        if result.success and is_solved(problem, result.x):
            solved += 1
            ratios += [result.nfev / theirs.nfev] * they_solve
        else:
            false += result.success
            rows.append(
                (name, result.status.name, result.nfev, f"{result.fun:.8g}", f"{problem.violation(result.x):.0e}")
            )
    common.print_table(f"Set {title}: not solved", ("problem", "status", "evaluations", "f", "violation"), rows)
    print(f"\nSolved {solved} of {len(names)}, with {false} false successes. SLSQP solves {by_slsqp}.")
    print(f"Evaluations over SLSQP's: {statistics.geometric_mean(ratios):.1f}")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--method", default="lbfgs")
    options = parser.parse_args()
    for title in options.sets:
        report(title, SETS[title][: 2 if options.quick else None], options.method)


if __name__ == "__main__":
    main()
