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
    """A regression with exact data, whose answer meets the constraint by itself. So the least f is 0."""
    random = np.random.default_rng(seed)
    design, answer = random.standard_normal((30, 8)), random.uniform(1, 2, 8)

    def fun(x):
        residual = design @ (x - answer)
        return residual @ residual / 2, residual @ design

    total = _linear(np.ones(8), answer.sum(), answer.sum())
    return _case(fun, np.zeros(8), answer, dtype, total)._replace(restarts=True)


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


def twisted_lattice(seed, dtype):
    """Unit vectors that turn evenly across a torus are a local minimiser, so any turn of them all is right."""
    side, turns = ((14, 3), (24, 5), (32, 7))[seed % 3]
    angles = 2 * np.pi * turns * np.add.outer(*[np.arange(side)] * 2) / side
    angles += 1e-3 * np.random.default_rng(seed).standard_normal(angles.shape)
    x0 = np.stack([np.cos(angles), np.sin(angles)], axis=-1)

    def fun(x):
        neighbours = sum(np.roll(x, way, axis) for way in (1, -1) for axis in (0, 1))
        pull = 4 * (seed % 2) * x - neighbours
        return np.sum(x * pull) / 2, pull

    lengths = cbbgpu.Constraint(lambda x: np.sum(x * x, axis=-1), 1, 1, vjp=lambda x, v: 2 * v[..., None] * x)
    case = _case(fun, x0, x0, dtype, lengths)
    return case._replace(is_right=lambda x: abs(fun(x)[0] / fun(x0)[0] - 1) <= _ERROR[dtype])


def pole_at_a_bound(seed, dtype):
    """The slope of a root is infinite at 0, which the constraint excludes."""
    least = np.random.default_rng(seed).uniform(0.5, 2, 1)
    return _case(lambda x: (np.sqrt(x[0]), 0.5 / np.sqrt(x)), 2 * least, least, dtype, _linear([1], least), (0, None))


def large_limits(seed, dtype):
    """The nearest point to a target beyond two orthogonal planes, each an upper limit or each a lower one."""
    random = np.random.default_rng(seed)
    rows = np.linalg.qr(random.standard_normal((4, 2)))[0].T * random.uniform(1, 3, (2, 1))
    answer = random.uniform(0.5e6, 2e6, 4)
    rows *= np.sign(rows @ answer)[:, None]
    side = 1 - 2 * (seed % 2)
    target = answer + side * random.uniform(1e5, 1e6, 2) @ rows
    limits = _linear(rows, **{"upper" if side > 0 else "lower": rows @ answer})
    return _case(lambda x: _half_square(x - target), np.ones(4), answer, dtype, limits)


def shares_of_a_budget(seed, dtype):
    """The least sum of c / x for a total near a million, from ones. Each x is in proportion to the root of its c."""
    random = np.random.default_rng(seed)
    costs, total = random.uniform(1, 4, 4), random.uniform(0.5e6, 2e6)
    answer = total * np.sqrt(costs) / np.sqrt(costs).sum()
    limit = _linear(np.ones(4), upper=total)
    return _case(lambda x: (costs @ (1 / x), -costs / x**2), np.ones(4), answer, dtype, limit, (1e-6, None))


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
    n = (5, 12)[seed // 2 % 2]
    rows, slope, ray = random.standard_normal((n, n)), random.standard_normal(n), random.uniform(0.1, 1, n)
    is_feasible = seed % 2
    rows *= np.sign(rows @ ray)[:, None]
    slope *= -np.sign(slope @ ray)
    constraints = [_linear(rows, 1)] + [_linear(rows[0] + rows[1], upper=1)] * (not is_feasible)
    case = _case(lambda x: (slope @ x, slope), np.ones(n), np.zeros(n), dtype, constraints, (0, None))
    return case._replace(is_right=lambda x: True, truth="UNBOUNDED" if is_feasible else "INFEASIBLE")


def _hs56(x):
    sines = np.sin(x[3:]) ** 2
    return -x[0] * x[1] * x[2], *(x[:3] - 4.2 * sines[:3]), x[0] + 2 * x[1] + 2 * x[2] - 7.2 * sines[3]


def _polak1(x):
    return x[2], *(np.exp(0.001 * x[0] ** 2 + (x[1] + side) ** 2) - x[2] for side in (-1, 1))


def _polak5(x):
    return x[2], *(3 * x[0] ** 2 + 50 * (x[0] - x[1] ** 4 + side) ** 2 - x[2] for side in (-1, 1))


# Each gives f and then its constraints, and has the published start, the constraints' lower limit and the least f.
_STEEP = (
    (_hs56, [1, 1, 1, 0.51, 0.51, 0.51, 0.99], 0, -3.456),
    (_polak1, [50, 0.05, 0], None, np.e),
    (_polak5, [0.1, 0.1, 0], None, 50),
)


def far_starts(seed, dtype):
    """Three problems of CUTEst in which f or a constraint outgrows any quadratic."""
    functions, start, lower, least = _STEEP[seed % 3]
    x0 = start + np.random.default_rng(seed).uniform(-1, 1, len(start)) * (3, 30)[seed // 3 % 2]

    def jacobian(x):
        return np.imag([functions(x + 1e-100j * unit) for unit in np.eye(x.size)]).T / 1e-100

    limits = cbbgpu.Constraint(lambda x: np.array(functions(x)[1:]), lower, 0, vjp=lambda x, v: v @ jacobian(x)[1:])
    case = _case(lambda x: (functions(x)[0], jacobian(x)[0]), x0, x0, dtype, limits)
    return case._replace(is_right=lambda x: abs(functions(x)[0] / least - 1) <= 1e-4)
