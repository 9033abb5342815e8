"""Seeded problems with a known minimiser, in random units, with a random offset, from a random distance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

import cbbgpu


class Shape(NamedTuple):
    """A problem in its natural units. From beyond `reach`, f would overflow."""

    fun: Callable
    solution: np.ndarray
    reach: float = np.inf
    bounds: tuple | None = None
    sizes: np.ndarray | None = None  # of the variables, where they differ
    l1: float | None = None
    project: Callable | None = None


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


def _beside_a_large_variable(random, n, centre, is_held):
    """Independent of the others. It starts where it belongs, or relatively near."""
    small = (rosenbrock, quadratic, logistic)[random.integers(3)](random, n, centre)
    size, count = 10 ** random.uniform(2, 4), small.solution.size
    target = size - is_held

    def fun(x):
        f, g = small.fun(x[1:])
        return f + (x[0] - target) ** 2 / 2, np.r_[x[0] - target, g]

    bounds = (np.r_[size, np.full(count, -np.inf)], np.inf) if is_held else None
    return Shape(fun, np.r_[size, small.solution], 3.0, bounds, np.r_[size, np.ones(count)])


def beside_a_large_one(random, n, centre):
    return _beside_a_large_variable(random, n, centre, is_held=False)


def beside_a_held_one(random, n, centre):
    return _beside_a_large_variable(random, n, centre, is_held=True)


def of_all_sizes(random, n, centre):
    """Each variable is in a unit of its own."""
    shape, sizes = quadratic(random, n, centre), 10 ** random.uniform(0, 2, n)

    def fun(x):
        f, g = shape.fun(x / sizes)
        return f, g / sizes

    return Shape(fun, sizes * centre, sizes=sizes)


def weak_lasso(random, n, centre):
    curvatures, weight = random.uniform(1, 20, n), 10 ** random.uniform(-5, -1)
    fun = lambda x: (curvatures @ (x - centre) ** 2 / 2, curvatures * (x - centre))  # noqa: E731
    return Shape(fun, np.sign(centre) * np.maximum(np.abs(centre) - weight / curvatures, 0), l1=weight)


def underdetermined_lasso(random, n, centre):
    """One equation. The penalty alone puts all the weight on its largest coefficient."""
    row, weight = np.r_[2.0, random.uniform(0.2, 1.5, n)], 10 ** random.uniform(-8, -1)
    fun = lambda x: ((row @ x - 2) ** 2 / 2, (row @ x - 2) * row)  # noqa: E731
    return Shape(fun, np.r_[1 - weight / 4, np.zeros(n)], 10.0, l1=weight)


def on_a_ball(random, n, centre):
    """The multiplier is drawn, and the centre follows from it. At 0, the minimiser is inside."""
    curvatures, multiplier = random.uniform(1, 20, n), random.choice([0, 10 ** random.uniform(-2, 2)])
    radius = np.linalg.norm(centre) * (1 if multiplier else 2) or 1.0
    target = centre * (1 + multiplier / curvatures)
    fun = lambda x: (curvatures @ (x - target) ** 2 / 2, curvatures * (x - target))  # noqa: E731
    return Shape(fun, centre, project=lambda v: v * (radius / max(np.linalg.norm(v), radius)))


def on_simplex(v):
    ordered = np.sort(v)[::-1]
    return np.maximum(v - ((ordered.cumsum() - 1) / np.arange(1, v.size + 1)).max(), 0)


def on_a_simplex(random, n, centre):
    target = centre / n + random.choice([0, 10 ** random.uniform(0, 2)])
    return Shape(lambda x: (np.sum((x - target) ** 2) / 2, x - target), on_simplex(target), 1e3, project=on_simplex)


FREE = [quadratic, exponential, cosh, quartic, pseudo_huber, rosenbrock, poisson, logistic]
FREE += [beside_a_large_one, of_all_sizes]
BOUNDED_OR_L1 = [boxed, beside_a_held_one, weak_lasso, underdetermined_lasso]
SETS = [on_a_ball, on_a_simplex]


def shapes_for(method):
    return FREE + BOUNDED_OR_L1 * (method not in ("cg", "prp+")) + SETS * (method not in ("cg", "prp+", "lbfgs"))


class Draw:
    def __init__(self, seed, dtype="float64", shapes=FREE):
        random = np.random.default_rng(seed)
        digits, farthest, offset_digits = (12, 9, 9) if dtype == "float64" else (5, 4, 3)
        n, make = random.integers(1, 12), shapes[seed % len(shapes)]
        centre = random.uniform(1, 3, n) * random.choice([-1, 1], n) * (random.random() > 0.15)
        self.name, self._shape = make.__name__, make(random, n, centre)
        self.x_unit, self.f_unit = (10 ** random.uniform(-digits, digits, 2)).tolist()
        self.offset = float(random.choice([0, 1, -1]) * 10 ** random.uniform(0, offset_digits))
        reach = 3.0 if (make, dtype) == (rosenbrock, "float32") else self._shape.reach
        self.distance = min(10 ** random.uniform(-3, farthest), reach)
        start = self._shape.solution + self.distance * random.uniform(-1, 1, self._shape.solution.size)
        self.x0 = (self.x_unit * start).astype(dtype)

    def fun(self, x):
        with np.errstate(all="ignore"):
            f, g = self._shape.fun(x.astype(float) / self.x_unit)
            return float(x.dtype.type(self.f_unit * (f + self.offset))), (self.f_unit / self.x_unit * g).astype(x.dtype)

    @property
    def options(self):
        """For `minimize`."""
        shape = self._shape
        options = {"jac": True, "bounds": shape.bounds and tuple(self.x_unit * side for side in shape.bounds)}
        if shape.l1 is not None:
            options["penalty"] = cbbgpu.L1(shape.l1 * self.f_unit / self.x_unit)
        if shape.project is not None:
            options["project"] = lambda v: self.x_unit * shape.project(v.astype(float) / self.x_unit)
        return options

    def error(self, x):
        """In natural units, over the size of the minimiser if that is more than 1, or of each variable."""
        solution, sizes = self._shape.solution, self._shape.sizes
        return np.max(np.abs(x / self.x_unit - solution) / (max(1, *np.abs(solution)) if sizes is None else sizes))

    def is_false(self, x):
        return self.error(x) > (1e-3 if self.x0.dtype == float else 0.1)

    def __repr__(self):
        units = f"x in {self.x_unit:.0e}, f in {self.f_unit:.0e}"
        return f"{self.name}, n = {self.x0.size}, {units}, offset {self.offset:.0e}, from {self.distance:.0e}"


class MixedDraw:
    """Each variable, or each of two blocks, is in a unit of its own, and may lie far from 0.

    It starts at a random distance, or at 0 or 1 whatever the units. Half of the draws have a least f of 0.
    """

    def __init__(self, seed, dtype="float64", shapes=FREE, copies=1):
        random = np.random.default_rng(seed)
        digits, shift_digits, offset_digits = (12, 7, 6) if dtype == "float64" else (6, 2, 2)
        n, make = random.integers(2, 9) * copies, shapes[seed % len(shapes)]
        shape = make(random, n, random.uniform(1, 3, n) * random.choice([-1, 1], n) * (random.random(n) > 0.1))
        n = shape.solution.size
        block = np.arange(n) if random.random() < 0.5 and copies == 1 else (np.arange(n) >= random.integers(1, n)) * 1
        self.name, self._shape, self.start = make.__name__, shape, random.choice(["near", "far", "0", "1"])
        self.units = 10 ** random.uniform(-digits, digits, n)[block]
        self.shifts = ((random.random(n) < 0.25) * 10 ** random.uniform(0, shift_digits, n))[block]
        self.f_unit = 10 ** random.uniform(-digits / 2, digits / 2)
        self._least = shape.fun(shape.solution)[0] + self._penalty(shape.solution)
        self.offset = (
            -self._least if random.random() < 0.5 else random.choice([1, -1]) * 10 ** random.uniform(0, offset_digits)
        )
        reach = min(shape.reach, 3.0 if (make, dtype) == (rosenbrock, "float32") else 1e3)
        distance = min(10 ** random.uniform(*((-2, 0) if self.start == "near" else (0, 3))), reach)
        if shape.l1 is not None or self.start == "0":
            self.shifts = 0 * self.shifts
        x0 = self.units * (self.shifts + shape.solution + distance * random.uniform(-1, 1, n))
        plain = np.full(n, float(self.start)) if self.start in "01" else x0
        self.x0 = np.where(np.abs(self._natural(plain) - shape.solution) <= max(reach, 3), plain, x0).astype(dtype)

    def _natural(self, x):
        return x.astype(float) / self.units - self.shifts

    def _penalty(self, x):
        return (self._shape.l1 or 0) * np.abs(x).sum()

    def fun(self, x):
        with np.errstate(all="ignore"):
            f, g = self._shape.fun(self._natural(x))
            return float(x.dtype.type(self.f_unit * (f + self.offset))), (self.f_unit / self.units * g).astype(x.dtype)

    @property
    def options(self):
        shape = self._shape
        bounds = shape.bounds and tuple(self.units * (self.shifts + side) for side in shape.bounds)
        penalty = {} if shape.l1 is None else {"penalty": cbbgpu.L1(shape.l1 * self.f_unit / self.units)}
        return {"jac": True, "bounds": bounds, **penalty}

    def error(self, x):
        """As for a `Draw`. No shift excuses any."""
        solution, sizes = self._shape.solution, self._shape.sizes
        return np.max(np.abs(self._natural(x) - solution) / (max(1, *np.abs(solution)) if sizes is None else sizes))

    def is_false(self, x):
        """Far from the minimiser. Where f has a constant too, it must also be above the least by a share of that."""
        natural, is_double = self._natural(x), self.x0.dtype == float
        excess = self._shape.fun(natural)[0] + self._penalty(natural) - self._least
        is_far = self.error(x) > (1e-3 if is_double else 0.1)
        return is_far and excess > (1e-8 if is_double else 1e-5) * abs(self._least + self.offset)

    def __repr__(self):
        spread = f"units over {self.units.max() / self.units.min():.0e}, shifts to {self.shifts.max():.0e}"
        return f"{self.name}, n = {self.x0.size}, {spread}, least f {self._least + self.offset:.0e}, from {self.start}"
