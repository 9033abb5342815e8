"""The form of a constrained problem, its changes of unit, and the judge of an answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

import cbbgpu
from cbbgpu._types import Array

FEASIBLE = 1e-6
OPTIMAL = 1e-5


class Rows(NamedTuple):
    """Constraints lower <= fun(x) <= upper, whose values are of size 1. Only the peers use the `jacobian`."""

    fun: Callable[[Array], Array]
    vjp: Callable[[Array, Array], Array]
    jacobian: Callable[[Array], Any]  # dense, or in CSR with a fixed pattern
    lower: Array = -np.inf
    upper: Array = np.inf


def linear(matrix: Any, lower: Array = -np.inf, upper: Array = np.inf) -> Rows:
    transposed = matrix.T.tocsr() if scipy.sparse.issparse(matrix) else matrix.T
    return Rows(lambda x: matrix @ x, lambda _, v: transposed @ v, lambda _: matrix, lower, upper)


def from_gradients(both: Callable[[Array], tuple[Array, Array]], lower: Array = -np.inf, upper: Array = np.inf) -> Rows:
    """For a few constraints, given with their gradients."""

    def jacobian(x: Array) -> Array:
        return np.atleast_2d(both(x)[1])

    return Rows(lambda x: np.atleast_1d(both(x)[0]), lambda x, v: v @ jacobian(x), jacobian, lower, upper)


class Problem(NamedTuple):
    fun: Callable[[Array], tuple[float, Array]]
    x0: Array
    constraints: list[Rows]
    bounds: tuple[Array, Array] = (-np.inf, np.inf)
    is_convex: bool = True

    def values(self, x: Array) -> Array:
        return np.concatenate([rows.fun(x) for rows in self.constraints])

    def sizes(self) -> list[int]:
        return [rows.fun(self.x0).size for rows in self.constraints]

    def limits(self) -> tuple[Array, Array]:
        sides = [
            np.broadcast_arrays(rows.lower, rows.upper, np.empty(size))[:2]
            for rows, size in zip(self.constraints, self.sizes(), strict=True)
        ]
        lower, upper = np.concatenate(sides, axis=1).astype(float)
        return lower, upper

    def box(self) -> tuple[Array, Array]:
        lower, upper, _ = np.array(np.broadcast_arrays(*self.bounds, self.x0), float)
        return lower, upper

    def violation(self, x: Array) -> float:
        c = self.values(x)
        return float(max(np.abs(c - np.clip(c, *self.limits())).max(), np.abs(x - np.clip(x, *self.bounds)).max()))

    def solve(self, **options: Any) -> cbbgpu.Result:
        constraints = [cbbgpu.Constraint(rows.fun, rows.lower, rows.upper, vjp=rows.vjp) for rows in self.constraints]
        options.setdefault("method", "lbfgs")
        options.setdefault("maxfun", 50_000)
        return cbbgpu.minimize(self.fun, self.x0, jac=True, bounds=self.bounds, constraints=constraints, **options)

    def in_units(self, f: float = 1.0, x: float = 1.0, c: Array = 1.0) -> "Problem":
        """With f, x and the constraints multiplied by these. `c` may have a factor for each."""

        def fun(u: Array) -> tuple[float, Array]:
            value, g = self.fun(u / x)
            return f * value, f / x * g

        def scaled(rows: Rows, by: Array) -> Rows:
            return rows._replace(
                fun=lambda u: by * rows.fun(u / x),
                vjp=lambda u, v: rows.vjp(u / x, by * v) / x,
                lower=by * rows.lower,
                upper=by * rows.upper,
            )

        sizes = self.sizes()
        factors = np.split(np.broadcast_to(c, sum(sizes)), np.cumsum(sizes)[:-1])
        constraints = list(map(scaled, self.constraints, factors))
        return self._replace(
            fun=fun, x0=x * self.x0, constraints=constraints, bounds=(x * self.bounds[0], x * self.bounds[1])
        )

    def floor_near(self, x: Array, multipliers: Array) -> float:
        """The least value of an augmented Lagrangian, by SciPy's L-BFGS-B from x.

        No feasible point nearby has a lower f, and on a convex problem none at all.
        """
        lower, upper = self.limits()
        penalty = 10 * max(np.abs(multipliers).max(), 1e-12)
        ends = np.cumsum(self.sizes())[:-1]

        def lagrangian(u: Array) -> tuple[float, Array]:
            f, g = self.fun(u)
            c = self.values(u)
            gap = np.clip(-multipliers / penalty, c - upper, c - lower)
            pulls = np.split(multipliers + penalty * gap, ends)
            pulled = sum(rows.vjp(u, pull) for rows, pull in zip(self.constraints, pulls, strict=True))
            return f + gap @ (multipliers + penalty / 2 * gap), g + pulled

        options = {"ftol": 0, "gtol": 0, "maxfun": 300}
        bounds = scipy.optimize.Bounds(*self.box())
        return float(
            scipy.optimize.minimize(lagrangian, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun
        )

    def is_solved_at(self, x: Array, multipliers: Array) -> bool:
        f = self.fun(x)[0]
        return self.violation(x) <= FEASIBLE and f - self.floor_near(x, multipliers) <= OPTIMAL * abs(f)
