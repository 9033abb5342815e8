"""Small NumPy objectives that return (f, g)."""

import numpy as np

START = np.array([-1.2, 1.0])


def rosenbrock(x):
    valley = x[1:] - x[:-1] ** 2
    g = np.zeros_like(x)
    g[1:] = 200 * valley
    g[:-1] -= 400 * valley * x[:-1]
    g[:-1] -= 2 * (1 - x[:-1])
    return np.sum(100 * valley**2 + (1 - x[:-1]) ** 2), g


def bowl(diagonal, centre=0.0):
    def fun(x):
        g = diagonal.astype(x.dtype) * (x - centre)
        return 0.5 * np.sum(g * (x - centre)), g

    return fun


def least_squares(seed=0, shape=(40, 20), dtype="float64"):
    """The objective, its minimiser, and the data."""
    random = np.random.default_rng(seed)
    matrix, target = random.standard_normal(shape).astype(dtype), random.standard_normal(shape[0]).astype(dtype)

    def fun(x):
        residual = matrix @ x - target
        return 0.5 * residual @ residual, matrix.T @ residual

    return fun, np.linalg.lstsq(matrix.astype(float), target.astype(float))[0], (matrix, target)


def double_wells(x):
    """Concave around 0, with minimisers at +-10."""
    return np.sum((x * x - 100) ** 2) / 400, x * (x * x - 100) / 100


def recording(fun):
    """`fun`, with every point that it was given in `.points`."""

    def recorder(x, *args):
        recorder.points.append(np.array(x))
        return fun(x, *args)

    recorder.points = []
    return recorder


def stop_at(nit):
    def callback(state):
        if state.nit == nit:
            raise StopIteration

    return callback
