"""Convex problems with constraints, built backwards from an answer and its multipliers, so both are known exactly."""

from typing import NamedTuple

import numpy as np

import cbbgpu


class Program(NamedTuple):
    """In natural units. `posed` changes them."""

    hessian: np.ndarray
    centre: np.ndarray  # f's gradient at the answer
    answer: np.ndarray
    rows: np.ndarray
    bends: np.ndarray  # each constraint is rows.d + bend d.d / 2, where d is x less the answer
    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray
    bounds: tuple

    def fun(self, x):
        d = x - self.answer
        return d @ (self.centre + self.hessian @ d / 2), self.centre + self.hessian @ d

    def values(self, x):
        d = x - self.answer
        return self.rows @ d + self.bends * (d @ d) / 2

    def vjp(self, x, v):
        return v @ self.rows + (v @ self.bends) * (x - self.answer)

    def posed(self, x0, x_unit=1.0, f_unit=1.0, c_unit=1.0, x_offset=0.0, f_offset=0.0, dtype="float64"):
        """The arguments of `minimize`, and the way back to natural units."""

        def natural(u):
            return u / np.asarray(x_unit, float) - x_offset

        def in_units(x):
            return x_unit * (x + x_offset)

        def fun(u):
            f, g = self.fun(natural(u))
            return f_unit * (f + f_offset), f_unit * g / x_unit

        constraint = cbbgpu.Constraint(
            lambda u: c_unit * self.values(natural(u)),
            c_unit * self.lower,
            c_unit * self.upper,
            vjp=lambda u, v: self.vjp(natural(u), c_unit * v) / x_unit,
        )
        bounds = tuple(map(in_units, self.bounds))
        x0 = in_units(x0).astype(dtype)
        return {"fun": fun, "x0": x0, "jac": True, "constraints": constraint, "bounds": bounds}, natural


def draw_program(random, size, count, has_bounds=True, condition=30.0):
    """Of every four constraints, one is an equality, one at its upper limit, one at its lower, and one slack."""
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    hessian = basis * condition ** random.uniform(-1, 0, size) @ basis.T
    answer = random.normal(size=size)
    rows = random.normal(size=(count, size)) / np.sqrt(size)
    kinds = (np.arange(count) + random.integers(4)) % 4
    strengths = random.uniform(0.2, 1, count)
    multipliers = strengths * np.choose(kinds, [random.choice([-1, 1], count), 1, -1, 0])
    bends = np.choose(kinds, [0, 1, -1, 1]) * random.uniform(0, 0.3, count) / size
    lower = np.choose(kinds, [0, -np.inf, 0, -np.inf])
    upper = np.choose(kinds, [0, 0, np.inf, strengths])
    is_held = has_bounds & (np.arange(size) < (size - count) // 3)
    bounds = np.where(is_held, answer, -np.inf), np.full(size, np.inf)
    centre = is_held * random.uniform(0.2, 1, size) - multipliers @ rows
    return Program(hessian, centre, answer, rows, bends, lower, upper, multipliers, bounds)
