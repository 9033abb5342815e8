"""Problems with two blocks of variables, u and v, that can be posed in any units."""

import numpy as np


def _stiffness(values):
    return 2 * values - np.roll(values, 1) - np.roll(values, -1)


def product(size):
    """Two smooth maps, from their product and from the first alone. With v at 0, u alone has a gradient."""
    a, b = np.random.default_rng(0).uniform(1, 2, (2, size))

    def fun(u, v):
        misfit = u * v - a * b
        f = misfit @ misfit + (u - a) @ (u - a) + u @ _stiffness(u) + v @ _stiffness(v)
        return f / 2, misfit * v + u - a + _stiffness(u), misfit * u + _stiffness(v)

    return fun, (size, size)


def quadratic(size, coupling=0.7):
    a, b = np.random.default_rng(1).standard_normal((2, size))

    def fun(u, v):
        by_u = u + 10 * _stiffness(u) + coupling * v
        by_v = v + 5 * _stiffness(v) + coupling * u
        return u @ (by_u / 2 - a) + v @ (by_v / 2 - b), by_u - a, by_v - b

    return fun, (size, size)


def gain(size):
    """A map, and one number that multiplies it."""
    random = np.random.default_rng(2)
    a = random.uniform(1, 2, size)
    seen = 1.7 * a + 0.1 * random.standard_normal(size)

    def fun(u, v):
        misfit = u * v - seen
        f = misfit @ misfit + (u - a) @ (u - a) + u @ _stiffness(u)
        return f / 2, misfit * v + u - a + _stiffness(u), np.array([misfit @ u])

    return fun, (size, 1)


def posed(problem, unit, start=1.0, dtype="float64"):
    """The objective of a flat x whose v is multiplied by `unit`, that x's start, and each variable's unit."""
    fun, sizes = problem
    units = np.repeat([1.0, unit], sizes)

    def flat(x):
        with np.errstate(all="ignore"):
            f, *gradients = fun(*np.split(x / units, sizes[:1]))
            return f, (np.concatenate(gradients) / units).astype(dtype)

    return flat, (start * units).astype(dtype), units


def nested(flat, x0, size):
    """The same as a dict, whose u has `size` variables."""

    def split(values):
        return {"u": values[:size], "v": values[size:]}

    def fun(x):
        f, g = flat(np.concatenate([x["u"], x["v"]]))
        return f, split(g)

    return fun, split(x0)
