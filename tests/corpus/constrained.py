"""Problems with constraints, whose answers are known in closed form or by construction."""

import numpy as np
import programs

import cbbgpu

from .case import Case, near, rounded

_BUDGET = 10_000
_ERROR = {"float64": 1e-3, "float32": 3e-2}


def _linear(rows, lower=None, upper=None):
    rows = np.atleast_2d(rows)
    return cbbgpu.Constraint(lambda x: rows @ x, lower, upper, vjp=lambda x, v: v @ rows)


def _case(fun, x0, answer, dtype, constraints, bounds=None):
    options = {"constraints": constraints, "bounds": bounds, "maxfun": _BUDGET}
    return Case(rounded(fun), np.array(x0, dtype), near(answer, _ERROR[dtype]), options)


def _half_square(x):
    return x @ x / 2, x


def _program(seed, dtype, size, shift=None, digits=0):
    random = np.random.default_rng(seed)
    program = programs.draw_program(random, size, random.integers(1, min(size // 2, 12) + 1), has_bounds=seed % 2)
    x_unit, f_unit, c_unit = 10 ** random.uniform(-digits, digits, 3)
    offset = shift(program) if shift else 0.0
    posed, natural = program.posed(
        program.answer + random.standard_normal(size), x_unit, f_unit, c_unit, offset, 0, dtype
    )
    is_near = near(program.answer, _ERROR[dtype])
    return Case(posed.pop("fun"), posed.pop("x0"), lambda x: is_near(natural(x)), posed | {"maxfun": _BUDGET})


def convex_programs(seed, dtype):
    return _program(seed, dtype, (4, 12, 40, 200)[seed // 2 % 4], digits=6 if dtype == "float64" else 3)


def answer_at_zero(seed, dtype):
    return _program(seed, dtype, 8, shift=lambda program: -program.answer)


def warm_start(seed, dtype):
    """The least f is 0."""
    return _program(seed, dtype, 8)._replace(restarts=True)


def largest_area(seed, dtype):
    """From outside the feasible set. 0 is a stationary point, and the worst."""
    ratio, length = np.random.default_rng(seed).uniform((1, 5), (3, 15))
    answer = np.array([length / 2, length / 2 / ratio])
    limit = _linear([1, ratio], upper=length)
    return _case(lambda x: (-x[0] * x[1], -x[::-1]), 1.5 * answer[[0, 0]], answer, dtype, limit, (0, None))


def leading_eigenvector(seed, dtype):
    """Of a positive matrix, in the unit ball and from outside it."""
    random = np.random.default_rng(seed)
    factor = random.uniform(0, 1, (10, 10))
    matrix = factor.T @ factor
    answer = np.abs(np.linalg.eigh(matrix)[1][:, -1])
    ball = cbbgpu.Constraint(lambda x: x @ x, upper=1, vjp=lambda x, v: 2 * v * x)
    return _case(lambda x: (-x @ matrix @ x, -2 * matrix @ x), random.uniform(1, 3, 10), answer, dtype, ball, (0, None))


def far_feasible_set(seed, dtype):
    """Three variables reach their bounds, and a weak fourth must make up the rest."""
    weak = 10 ** np.random.default_rng(seed).uniform(-3, -1.5)
    bounds = 0, np.array([1, 1, 1, np.inf])
    return _case(_half_square, np.zeros(4), np.array([1, 1, 1, 3 / weak]), dtype, _linear([1, 2, 1, weak], 7), bounds)


def equation_as_constraints(seed, dtype):
    """-u'' = 1, whose solution is a parabola."""
    n = (10, 20, 40)[seed % 3]
    t = np.arange(1, n + 1) / (n + 1)
    rows = -np.diff(np.eye(n + 2)[:, 1:-1], 2, axis=0) * (n + 1) ** 2
    return _case(_half_square, np.zeros(n), t * (1 - t) / 2, dtype, _linear(rows, 1, 1))


def twisted_ring(seed, dtype):
    """Unit vectors that turn once round a ring are a local minimiser, so any turn of them all is right."""
    n = 12 + 4 * (seed % 5)
    angles = 2 * np.pi * np.arange(n) / n + seed
    x0 = np.c_[np.cos(angles), np.sin(angles)]

    def fun(x):
        pull = 2 * x - np.roll(x, 1, 0) - np.roll(x, -1, 0)
        return np.sum(x * pull) / 2, pull

    lengths = cbbgpu.Constraint(lambda x: np.sum(x * x, axis=1), 1, 1, vjp=lambda x, v: 2 * v[:, None] * x)
    case = _case(fun, x0, x0, dtype, lengths)
    return case._replace(is_right=lambda x: abs(fun(x)[0] / fun(x0)[0] - 1) <= _ERROR[dtype])


def pole_at_a_bound(seed, dtype):
    """The slope of a root is infinite at 0, which the constraint excludes."""
    least = np.random.default_rng(seed).uniform(0.5, 2, 1)
    return _case(lambda x: (np.sqrt(x[0]), 0.5 / np.sqrt(x)), 2 * least, least, dtype, _linear([1], least), (0, None))


def large_limits(seed, dtype):
    random = np.random.default_rng(seed)
    rows, limits = random.standard_normal((2, 4)), random.uniform(0.5e6, 2e6, 2)
    return _case(_half_square, np.ones(4), np.linalg.lstsq(rows, limits)[0], dtype, _linear(rows, limits, limits))


def apex_of_a_cone(seed, dtype):
    """The nearest point of a second-order cone to one in its polar cone is 0."""
    target = np.r_[-3, np.random.default_rng(seed).uniform(-1, 1, 3)]

    def vjp(x, v):
        return v * np.r_[1, -x[1:] / (np.linalg.norm(x[1:]) or 1)]

    cone = cbbgpu.Constraint(lambda x: x[0] - np.linalg.norm(x[1:]), 0, vjp=vjp)
    return _case(lambda x: _half_square(x - target), [3, 1, 1, 1], np.zeros(4), dtype, cone)


def linear_programs_with_no_answer(seed, dtype):
    """By turns, two constraints contradict each other, or f falls along a ray that meets them all."""
    random = np.random.default_rng(seed)
    rows, costs = random.uniform(0.1, 1, (3, 5)), random.uniform(0.1, 1, 5)
    is_feasible = seed % 2
    slope = -costs if is_feasible else costs
    constraints = [_linear(rows, 1)] + [_linear(rows[0], upper=0.5)] * (not is_feasible)
    case = _case(lambda x: (slope @ x, slope), np.ones(5), np.zeros(5), dtype, constraints, (0, None))
    return case._replace(is_right=lambda x: True, truth="UNBOUNDED" if is_feasible else "INFEASIBLE")
