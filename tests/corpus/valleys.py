"""Narrow valleys: Rosenbrock's, and those of small regressions, which the judge solves by a factorisation."""

import numpy as np

import cbbgpu

from .case import Case, by_least_f, near


def _regression(design, data, dtype):
    def fun(x):
        residual = design @ x - data
        return residual @ residual / 2, residual @ design

    lengths = np.linalg.norm(design, axis=0)
    answer = np.linalg.lstsq(design / lengths, data, rcond=0)[0] / lengths
    return by_least_f(fun, np.zeros(len(lengths)), answer, dtype)


def unix_time(seed, dtype):
    """A line through a week, a day or an hour of pressures."""
    seconds = (7 * 86_400, 86_400, 3600)[seed % 3]
    share = np.linspace(0, 1, 168)
    data = np.random.default_rng(seed).normal(101_325 + 5 * share, 0.1)
    return _regression(np.c_[np.ones(168), 1.7e9 + seconds * share], data, dtype)


def calendar_years(seed, dtype):
    """A line, a parabola or a cubic. float32 gets only the first two."""
    random = np.random.default_rng(seed)
    degree = 1 + seed % (3 if dtype == "float64" else 2)
    years = np.arange(2020 - random.integers(20, 120), 2021)
    curve = np.polynomial.Legendre(random.standard_normal(degree + 1), years[[0, -1]])
    return _regression(np.vander(years.astype(float), degree + 1), random.normal(10 + curve(years), 0.1), dtype)


def collinear(seed, dtype):
    """Six or twenty features that differ little from one they share."""
    random = np.random.default_rng(seed)
    count = (6, 20)[seed % 2]
    spread = 10 ** random.uniform(*((-6, -3) if dtype == "float64" else (-3, -1)))
    own = random.standard_normal((200, count))
    data = random.normal(own @ random.standard_normal(count), 0.1) + 100
    return _regression(100 + random.standard_normal((200, 1)) + spread * own, data, dtype)


def rosenbrock(seed, dtype):
    """Its curved valley sends a non-monotone method on long detours. From the usual start, or a random one."""
    problem = cbbgpu.problems.rosenbrock((2, 10, 70, 200)[seed % 4], dtype=dtype)
    x0 = np.random.default_rng(seed).uniform(-3, 3, problem.x0.size).astype(dtype) if seed // 4 else problem.x0
    return Case(problem.fun, x0, near(1.0, 1e-4 if dtype == "float64" else 3e-2))
