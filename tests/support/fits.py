"""Small fits in physical units, each with the f of its answer found by an independent solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize


class Fit(NamedTuple):
    fun: Callable  # f and its gradient, computed in the dtype of x
    x0: np.ndarray
    least: float
    scale: float  # of f, against which an excess counts
    bounds: tuple | None = None

    def is_solved(self, x):
        return self.fun(x.astype(float))[0] - self.least <= (1e-6 if self.x0.dtype == float else 1e-3) * self.scale


def _squares(model, axis, truth, x0, noise, seed, dtype, bounds=None):
    """`model(x, axis)` returns the curve and its derivatives."""
    truth, axis = np.array(truth, float), np.array(axis, dtype)
    data = np.random.default_rng(seed).normal(model(truth, axis.astype(float))[0], noise).astype(dtype)

    def fun(x):
        with np.errstate(all="ignore"):
            curve, derivatives = model(x, axis.astype(x.dtype))
            residual = curve - data
            return residual @ residual / 2, np.array(derivatives) @ residual

    lengths = np.linalg.norm(model(truth, axis.astype(float))[1], axis=1) / np.linalg.norm(data.astype(float))
    norm = np.linalg.norm(data.astype(float))
    theirs = scipy.optimize.least_squares(
        lambda u: (model(truth + u / lengths, axis.astype(float))[0] - data) / norm,
        0 * truth,
        lambda u: np.array(model(truth + u / lengths, axis.astype(float))[1]).T / lengths / norm,
        method="lm",
        xtol=1e-15,
        ftol=1e-15,
    )
    least = theirs.cost * norm**2
    return Fit(fun, np.array(x0, dtype), least, least if noise else norm**2 / 1e3, bounds)


def _gaussian(x, axis):
    distance = (axis - x[1]) / x[2]
    bell = np.exp(-(distance**2) / 2)
    slope = x[0] / x[2] * bell * distance
    return x[0] * bell, [bell, slope, slope * distance]


def emission_line(seed):
    def model(x, axis):
        curve, derivatives = _gaussian([*x, 1.0], axis)
        return curve, derivatives[:2]

    axis = np.linspace(6555, 6571, 60)
    return _squares(model, axis, [2e-15, 6563.3], [1e-15, 6563], 2e-17 * (seed % 2), seed, "float64")


def power_law(seed):
    def model(x, energy):
        return x[0] * energy ** -x[1], [energy ** -x[1], -x[0] * np.log(energy) * energy ** -x[1]]

    return _squares(model, np.geomspace(1, 30, 20), [1e12, 3], [5e11, 2], 1e9 * (seed % 2), seed, "float64")


def line_in_unix_time(seed):
    def model(x, time):
        return x[0] * time + x[1], [time, 1 + 0 * time]

    time = 1.7e9 + 86_400 * np.arange(3)
    return _squares(model, time, [1 / 86_400, 14 - 1.7e9 / 86_400], [1, 1], 0, seed, "float64")


def narrow_peak(seed):
    centre = 1.126e9 + np.random.default_rng(seed).uniform(-0.005, 0.005)
    axis = 1.126e9 + np.linspace(-0.05, 0.05, 41)
    fit = _squares(_gaussian, axis, [1, centre, 0.01], [0.8, 1.126e9, 0.012], 0.02, seed, "float64")
    return fit._replace(scale=100 * fit.scale)  # the centre has only five digits across the peak


def single_peak(seed):
    centre = np.random.default_rng(seed).uniform(519, 521)
    return _squares(_gaussian, np.linspace(510, 530, 41), [1000, centre, 2], [900, 520, 2.2], 10, seed, "float32")


def raman_lines(seed):
    def model(x, axis):
        first, by_first = _gaussian(x[:3], axis)
        second, by_second = _gaussian(x[3:], axis)
        return first + second, by_first + by_second

    truth, x0 = [1000, 1575, 10, 500, 1598, 10], [800, 1572, 12, 600, 1602, 12]
    return _squares(model, np.linspace(1520, 1660, 71), truth, x0, 10, seed, "float32")


def _decay(x, b_values):
    share = np.exp(-b_values * x[1])
    return x[0] * share, [share, -b_values * x[0] * share]


def decay_from_zero(seed):
    """A first step of 1 puts the rate where its gradient underflows."""
    signal = [1, 1000][seed % 2]
    bounds = np.array([-np.inf, 0]), np.full(2, np.inf)
    b_values = np.linspace(0, 2000, 5)
    return _squares(_decay, b_values, [signal, 1e-3], [signal, 0], signal / 100, seed, "float32", bounds)


def _normal(data, dtype):
    data = np.array(data, dtype)

    def fun(x):
        with np.errstate(all="ignore"):
            scores = (data - x[0]) / x[1]
            f = np.sum(scores**2 / 2 + np.log(x[1]))
            return f, np.array([-scores.sum(), np.sum(1 - scores**2)]) / x[1]

    least = fun(np.array([data.mean(dtype=float), data.std(dtype=float)]))[0]
    return Fit(fun, np.ones(2, dtype), least, 1.0, (np.array([-np.inf, 1e-6]), np.full(2, np.inf)))


def likelihood_in_float32(seed):
    return _normal(np.array([9e3, 1e4, 1.1e4]) * 3**seed, "float32")


def likelihood_near_a_billion(seed):
    return _normal(np.array([0.9e9, 1e9, 1.1e9]) * 3**seed, "float64")


def poisson_with_an_empty_group(seed, dtype="float64"):
    """Only the second variable diverges."""
    design = np.array([[1, 0], [1, 0], [1, 1], [1, 1]], dtype)
    counts = np.array([[10, 12, 0, 0], [2, 2, 0, 0], [1, 1, 0, 0], [300, 7, 0, 0]][seed % 4], dtype)

    def fun(x):
        with np.errstate(all="ignore"):
            return np.sum(np.exp(design @ x) - counts * (design @ x)), (np.exp(design @ x) - counts) @ design

    mean = float(counts[:2].mean())
    return Fit(fun, np.zeros(2, dtype), 2 * mean * (1 - np.log(mean)), 1.0)


def poisson_in_float32(seed):
    return poisson_with_an_empty_group(seed, "float32")


FITS = [emission_line, power_law, line_in_unix_time, narrow_peak, single_peak, raman_lines, decay_from_zero]
FITS += [likelihood_in_float32, likelihood_near_a_billion, poisson_with_an_empty_group, poisson_in_float32]
