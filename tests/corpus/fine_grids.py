"""Quadratics on grids from smooth starts, where no step shows the valley."""

import numpy as np
import scipy.sparse.linalg

from benchmarks.grids import linear

from .case import by_least_f

_MODES = 40


def _by_modes(energy, start, modes):
    """`energy(x)` is a list of residuals, each affine in x. The judge finds the least f over some smooth modes.

    That needs no matrix of a huge condition number. It is a bound from above, so it never blames a right answer.
    """
    at_start = np.concatenate(energy(start))
    columns = np.array([np.concatenate(energy(start + mode)) - at_start for mode in modes]).T
    lengths = np.linalg.norm(columns, axis=0)
    return start - np.linalg.lstsq(columns / lengths, at_start)[0] / lengths @ modes


def string(seed, dtype):
    """Between walls at two heights, under its own weight, from a straight line. It hangs as a parabola."""
    n = (1000, 10_000, 100_000)[seed % 3]
    left, right = np.random.default_rng(seed).uniform(0, 2, 2)
    t = np.arange(1, n + 1) / (n + 1)
    line = left + (right - left) * t

    def fun(x):
        slopes = (n + 1) * np.diff(x, prepend=left, append=right)
        return (slopes @ slopes / 2 + 10 * np.sum(x - line)) / (n + 1), 10 / (n + 1) - np.diff(slopes)

    return by_least_f(fun, line, line - 5 * t * (1 - t), dtype)


def spline(seed, dtype):
    """It smooths a noisy sine, from the mean or from the best straight line."""
    n = ((1000, 10_000, 100_000) if dtype == "float64" else (300, 1000, 3000))[seed % 3]
    random = np.random.default_rng(seed)
    t = np.linspace(-1, 1, n)
    data = random.normal(5 + np.sin(random.uniform(2, 5) * t), 0.1)
    root = 3e-3 * n**2

    def residuals(x):
        return [x - data, root * np.diff(x, 2)]

    def fun(x):
        misfit, bends = residuals(x)
        return (misfit @ misfit + bends @ bends) / 2, misfit + root * np.diff(np.pad(bends, 2), 2)

    start = np.polynomial.Polynomial.fit(t, data, seed // 3 % 2)(t)
    modes = np.polynomial.legendre.legvander(t, _MODES).T
    return by_least_f(fun, start, _by_modes(residuals, start, modes), dtype)


def beam(seed, dtype):
    """It is clamped at both ends, above an elastic bed, and starts straight."""
    n = ((300, 1000, 3000) if dtype == "float64" else (100, 200, 400))[seed % 3]
    height, bed = np.random.default_rng(seed).uniform((1, 100), (2, 1000))
    t = np.linspace(-1, 1, n + 4)[2:-2]

    def residuals(x):
        return [bed**0.5 * x, n**2 * np.diff(np.pad(x - height, 2), 2)]

    def fun(x):
        pressed, bends = residuals(x)
        return (pressed @ pressed + bends @ bends) / 2, bed**0.5 * pressed + n**2 * np.diff(bends, 2)

    start = np.full(n, height)
    modes = (1 - t * t) ** 2 * np.polynomial.legendre.legvander(t, _MODES).T
    return by_least_f(fun, start, _by_modes(residuals, start, modes), dtype)


def raised_fields(seed, dtype):
    """The benchmarks' linear workloads, with x raised by a constant, as a temperature in kelvin is."""
    makers = linear.membrane, linear.thin_plate, linear.clamped_plate, linear.anisotropic, linear.elastic_beam
    field = makers[seed % len(makers)](96, seed)
    shape = field.x0.shape
    answer = -scipy.sparse.linalg.spsolve(field.hessian.tocsc(), field.fun(field.x0)[1].ravel()).reshape(shape)
    height = 30 * np.abs(answer).max()
    return by_least_f(lambda x: field.fun(x - height), np.full(shape, height), answer + height, dtype)
