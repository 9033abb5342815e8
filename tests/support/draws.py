"""Seeded problems with a known minimiser, in random units, with a random offset, from a random distance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special


class Shape(NamedTuple):
    """A problem in its natural units. From beyond `reach`, f would overflow."""

    fun: Callable
    solution: np.ndarray
    reach: float = np.inf
    bounds: tuple | None = None


def _rotation(random, n):
    return np.linalg.qr(random.standard_normal((n, n)))[0]


def quadratic(random, n, centre):
    turn, curvatures = _rotation(random, n), np.geomspace(1, 10 ** random.uniform(0, 3), n)
    matrix = turn.T @ (curvatures[:, None] * turn)
    return Shape(lambda x: ((x - centre) @ matrix @ (x - centre) / 2, matrix @ (x - centre)), centre)


def exponential(random, n, centre):
    return Shape(lambda x: (np.sum(np.exp(x - centre) - (x - centre)), np.exp(x - centre) - 1), centre, 40)


def cosh(random, n, centre):
    return Shape(lambda x: (np.sum(np.cosh(x - centre)), np.sinh(x - centre)), centre, 40)


def quartic(random, n, centre):
    return Shape(lambda x: (np.sum((x - centre) ** 4), 4 * (x - centre) ** 3), centre)


def pseudo_huber(random, n, centre):
    return Shape(lambda x: (np.sum(np.hypot(1, x - centre)), (x - centre) / np.hypot(1, x - centre)), centre)


def rosenbrock(random, n, centre):
    """Far out, its valley is narrower than the dtype can resolve."""
    return Shape(lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)), np.ones(2), 1e3)


def poisson(random, n, centre):
    """Its valley is narrow, since age is far from 0."""
    design, truth = np.c_[np.ones(53), np.arange(18, 71)], np.array([0.5, 0.03])
    counts = np.exp(design @ truth)
    return Shape(
        lambda x: (np.sum(np.exp(design @ x) - counts * (design @ x)), (np.exp(design @ x) - counts) @ design),
        truth,
        0.5,
    )


def logistic(random, n, centre):
    design = random.standard_normal((10 * n, n)) / n**0.5
    chances = scipy.special.expit(design @ centre)

    def fun(x):
        scores = design @ x
        return np.sum(np.logaddexp(0, scores) - chances * scores), (scipy.special.expit(scores) - chances) @ design

    return Shape(fun, centre, 1e3)


def boxed(random, n, centre):
    curvatures, lower, upper = random.uniform(1, 20, n), centre + random.uniform(-2, 0.5, n), centre + 3
    fun = lambda x: (curvatures @ (x - centre) ** 2 / 2, curvatures * (x - centre))  # noqa: E731
    return Shape(fun, np.maximum(centre, lower), bounds=(lower, upper))


SHAPES = [quadratic, exponential, cosh, quartic, pseudo_huber, rosenbrock, poisson, logistic, boxed]


class Draw:
    def __init__(self, seed, dtype="float64", takes_bounds=True):
        random = np.random.default_rng(seed)
        digits, farthest, offset_digits = (12, 9, 9) if dtype == "float64" else (5, 4, 3)
        n, make = random.integers(1, 12), SHAPES[seed % (len(SHAPES) - (not takes_bounds))]
        centre = random.uniform(1, 3, n) * random.choice([-1, 1], n) * (random.random() > 0.15)
        self.name, self._shape = make.__name__, make(random, n, centre)
        self.x_unit, self.f_unit = (10 ** random.uniform(-digits, digits, 2)).tolist()
        self.offset = float(random.choice([0, 1, -1]) * 10 ** random.uniform(0, offset_digits))
        reach = 3.0 if (make, dtype) == (rosenbrock, "float32") else self._shape.reach
        self.distance = min(10 ** random.uniform(-3, farthest), reach)
        start = self._shape.solution + self.distance * random.uniform(-1, 1, self._shape.solution.size)
        self.x0 = (self.x_unit * start).astype(dtype)
        self.bounds = self._shape.bounds and tuple(self.x_unit * side for side in self._shape.bounds)

    def fun(self, x):
        with np.errstate(all="ignore"):
            f, g = self._shape.fun(x.astype(float) / self.x_unit)
            return float(x.dtype.type(self.f_unit * (f + self.offset))), (self.f_unit / self.x_unit * g).astype(x.dtype)

    def error(self, x):
        """In natural units, over the size of the minimiser if that is more than 1."""
        solution = self._shape.solution
        return np.abs(x / self.x_unit - solution).max() / max(1, np.abs(solution).max())

    def __repr__(self):
        units = f"x in {self.x_unit:.0e}, f in {self.f_unit:.0e}"
        return f"{self.name}, n = {self.x0.size}, {units}, offset {self.offset:.0e}, from {self.distance:.0e}"
