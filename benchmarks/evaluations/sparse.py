"""Evaluations to come within 1e-8 of a lasso's least value, beside FISTA with the exact Lipschitz constant."""

import os

import numpy as np
from sklearn import datasets, linear_model

import cbbgpu
from cbbgpu._types import Array

from ..support import common

_METHODS = ("acbb", "abbmin", "lbfgs")


def lassos() -> dict[str, tuple[Array, Array, float]]:
    """The matrix, the target, and the weight as a share of the least that zeroes everything."""
    random = np.random.default_rng(0)
    wide = random.standard_normal((200, 1000))
    sensed = wide @ (random.standard_normal(1000) * (random.random(1000) < 0.03)) + 0.1 * random.standard_normal(200)
    pixels, digit = datasets.load_digits(return_X_y=True)
    return {
        "compressed sensing, 200 by 1,000": (wide, sensed, 0.05),
        "the same with a tenth of the weight": (wide, sensed, 0.005),
        "diabetes": (*datasets.load_diabetes(return_X_y=True), 0.01),
        "digits, raw": (pixels, digit, 0.001),
    }


def counts(matrix: Array, target: Array, share: float) -> list[int | str]:
    os.environ.setdefault("CUPY_PYLOPS", "0")
    import pylops
    import pyproximal

    weight = share * np.abs(target @ matrix).max()
    x0 = np.zeros(matrix.shape[1])

    def fun(x: Array) -> tuple[float, Array]:
        residual = matrix @ x - target
        return residual @ residual / 2, residual @ matrix

    def whole(x: Array) -> float:
        return fun(x)[0] + weight * np.abs(x).sum()

    exact = linear_model.Lasso(weight / len(target), fit_intercept=False, tol=1e-13, max_iter=10**6).fit(matrix, target)
    goal = whole(exact.coef_) * (1 + 1e-8)
    runs = []
    for method in _METHODS:
        history = cbbgpu.minimize(fun, x0, jac=True, penalty=cbbgpu.L1(weight), method=method, history=True).history
        assert history is not None
        runs.append(history.nfev[history.fun <= goal])
    values: list[float] = []
    smooth = pyproximal.L2(Op=pylops.MatrixMult(matrix), b=target)
    step = np.linalg.norm(matrix, 2) ** -2
    options = {"tau": step, "niter": 10_000, "acceleration": "fista", "callback": lambda x: values.append(whole(x))}
    pyproximal.optimization.primal.ProximalGradient(smooth, pyproximal.L1(weight), x0, **options)
    runs.append(1 + np.flatnonzero(np.array(values) <= goal))
    return [int(run[0]) if run.size else "never" for run in runs]


if __name__ == "__main__":
    chosen = list(lassos().items())[2:3] if common.parser(__doc__).parse_args().quick else list(lassos().items())
    common.print_machine()
    common.print_table("Evaluations", ("lasso", *_METHODS, "FISTA"), [(name, *counts(*case)) for name, case in chosen])
