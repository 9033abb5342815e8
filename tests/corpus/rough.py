"""Objectives and penalties that are not computed exactly, or not everywhere."""

import numpy as np
import scipy.optimize
import scipy.sparse.linalg

from .case import Case, near


def _ten_bits(values):
    """As TF32 rounds the factors of a product."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2**11), exponents - 11)


def rounded_products(seed, dtype):
    random = np.random.default_rng(seed)
    n = (30, 100, 200)[seed % 3]
    design = _ten_bits(random.standard_normal((3 * n, n)) * np.geomspace(1, 0.1, n))
    data = random.normal(design @ random.standard_normal(n), 0.1)

    def fun(x):
        residual = design @ _ten_bits(x) - data
        return residual @ residual / 2, (_ten_bits(residual) @ design).astype(dtype)

    return Case(fun, np.zeros(n, dtype), near(np.linalg.lstsq(design, data)[0], 1e-2), truth="PRECISION")


def loose_solves(seed, dtype):
    """The source u of -y'' + y = u that gives a wanted y. Conjugate gradients solve for y, and for the adjoint."""
    n, tolerance = 100, (1e-3, 1e-4)[seed % 2]
    matrix = 100 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) + np.eye(n)
    wanted = np.cumsum(np.random.default_rng(seed).standard_normal(n))

    def solve(right):
        return scipy.sparse.linalg.cg(matrix, right, rtol=tolerance)[0]

    def fun(u):
        misfit = solve(u) - wanted
        return (misfit @ misfit + 1e-3 * u @ u) / 2, solve(misfit) + 1e-3 * u

    inverse = np.linalg.inv(matrix)
    answer = np.linalg.solve(inverse @ inverse + 1e-3 * np.eye(n), inverse @ wanted)
    return Case(fun, np.zeros(n), near(answer, 0.1), truth="PRECISION")


class _TotalVariation:
    """Its prox takes 30 projected gradient steps on the dual."""

    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x):
        return self.weight * np.abs(np.diff(x)).sum()

    def prox(self, v, step):
        limit, dual = self.weight * step, np.zeros_like(v[1:])
        for _ in range(30):
            dual = np.clip(dual + np.diff(v + np.diff(dual, prepend=0, append=0)) / 4, -limit, limit)
        return v + np.diff(dual, prepend=0, append=0).astype(v.dtype)


def inexact_prox(seed, dtype):
    """The judge solves the dual, which is a bounded least-squares problem."""
    random = np.random.default_rng(seed)
    weights = random.uniform(0.5, 2, 40)
    data = random.normal(np.repeat(random.standard_normal(8), 5), 0.2)
    differences = np.diff(np.eye(40), axis=0).T
    roots = np.sqrt(weights)
    dual = scipy.optimize.lsq_linear(differences / roots[:, None], roots * data, (-0.2, 0.2), "bvls").x

    def fun(x):
        return weights @ (x - data) ** 2 / 2, (weights * (x - data)).astype(dtype)

    answer = data - differences @ dual / weights
    return Case(fun, np.zeros(40, dtype), near(answer, 2e-2), {"penalty": _TotalVariation(0.2)})


def fragile_simulator(seed, dtype):
    """The logarithms of conductivities in series, from exact potentials. It raises on values that no rock has."""
    truth = np.log(1e-3) + np.random.default_rng(seed).uniform(-1, 1, (8, 60)[seed % 2])
    seen = np.cumsum(np.exp(-truth))

    def fun(x):
        if np.max(np.abs(x)) > 100:
            raise ArithmeticError("the simulator has no answer for such a conductivity")
        resistances = np.exp(-x.astype(float))
        misfit = np.cumsum(resistances) - seen
        return misfit @ misfit / 2, (-resistances * np.cumsum(misfit[::-1])[::-1]).astype(dtype)

    return Case(fun, np.full(truth.size, np.log(1e-4), dtype), near(truth, 1e-2))
