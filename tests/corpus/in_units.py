"""The tests' own families: known minimisers in random units, and fits in physical ones."""

import draws
import fits
import numpy as np
import scipy.optimize
import two_units

from .case import Case, by_least_f, near


def _drawn(draw):
    return Case(draw.fun, draw.x0, lambda x: not draw.is_false(x), draw.options)


def one_unit(seed, dtype):
    return _drawn(draws.Draw(seed, dtype, draws.FREE + draws.BOUNDED_OR_L1))


def on_a_set(seed, dtype):
    return _drawn(draws.Draw(seed, dtype, draws.SETS))


def restart_on_a_ball(seed, dtype):
    """A diagonal quadratic, whose multiplier is drawn. The projection is computed in x's dtype."""
    random = np.random.default_rng(seed)
    n = (10, 100, 1000)[seed % 3]
    curvatures, answer = random.uniform(1, 20, n), random.standard_normal(n)
    target = answer * (1 + 10 ** random.uniform(-1, 2) / curvatures)
    radius = float(np.linalg.norm(answer))
    curvatures, target = curvatures.astype(dtype), target.astype(dtype)

    def fun(x):
        return curvatures @ (x - target) ** 2 / 2, curvatures * (x - target)

    def project(v):
        return v * (radius / max(np.linalg.norm(v), radius))

    return Case(fun, np.zeros(n, dtype), near(answer, 1e-2), {"project": project}, restarts=True)


def mixed_units(seed, dtype):
    return _drawn(draws.MixedDraw(seed, dtype, draws.FREE + draws.BOUNDED_OR_L1))


def two_large_blocks(seed, dtype):
    """The judge solves it in one unit."""
    problem = (two_units.quadratic, two_units.gain, two_units.product)[seed % 3](5000)
    digits = 9 if dtype == "float64" else 5
    fun, x0, units = two_units.posed(problem, 10 ** np.random.default_rng(seed).uniform(-digits, digits))
    natural, start, _ = two_units.posed(problem, 1.0)
    answer = scipy.optimize.minimize(natural, start, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0}).x
    return by_least_f(fun, x0, units * answer, dtype)


def physical_fits(seed, dtype):
    """Each has a dtype of its own."""
    kinds = [make for make in fits.FITS if make(0).x0.dtype == dtype]
    fit = kinds[seed % len(kinds)](seed // len(kinds) % 6)
    return Case(fit.fun, fit.x0, fit.is_solved, {"bounds": fit.bounds})
