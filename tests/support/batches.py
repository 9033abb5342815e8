"""Batches whose objectives run on NumPy, for any side."""

import numpy as np

import cbbgpu
from cbbgpu._backends import to_numpy


def solve_batch(side, fun, x0, *args, **options):
    def wrapped(x, *rows):
        with np.errstate(all="ignore"):
            return tuple(side.array(part) for part in fun(to_numpy(x), *map(to_numpy, rows)))

    given = side.array(x0), tuple(map(side.array, args))
    result = cbbgpu.minimize_batch(wrapped, *given, jac=True, kernels=side.kernels, **options)
    assert result.kernels == side.kernels
    return result.to_numpy()


def row_by_row(functions):
    """A function of one x for each row, chosen by the index in args."""

    def fun(x, rows):
        f, g = zip(*(functions[row](point) for row, point in zip(rows, x, strict=True)), strict=True)
        return np.array(f, x.dtype), np.array(g, x.dtype)

    return fun


def valleys(x, centres):
    """Smooth, convex and coupled, with its minimiser at the centres."""
    offset = x - centres
    link = offset[:, 1:] - offset[:, :-1]
    g = offset + offset**3
    g = g + 5 * (np.pad(link, ((0, 0), (1, 0))) - np.pad(link, ((0, 0), (0, 1))))
    return (offset**2 / 2 + offset**4 / 4).sum(axis=1) + 2.5 * (link**2).sum(axis=1), g


def centres_of(rows, n, dtype="float64"):
    return np.random.default_rng(n).uniform(1, 2, (rows, n)).astype(dtype)


def solve_together(side, problems, bounds, **options):
    """Each has a `fun` and an `x0`, and its own bounds or None. Yields (problem, x, status, nfev), in any order."""
    for n in {problem.x0.size for problem in problems}:
        rows = [row for row, problem in enumerate(problems) if problem.x0.size == n]
        sides = ([np.broadcast_to((bounds[row] or (-np.inf, np.inf))[k], n) for row in rows] for k in (0, 1))
        fun, x0 = row_by_row([problem.fun for problem in problems]), [problems[row].x0 for row in rows]
        result = solve_batch(side, fun, x0, np.array(rows), bounds=tuple(map(np.array, sides)), **options)
        yield from zip((problems[row] for row in rows), result.x, result.status, result.nfev, strict=True)
