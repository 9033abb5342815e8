"""The pyramids of every kernel set, against dense matrices built from their definition."""

import math
from functools import reduce

import numpy as np
import pytest
from sides import Side, every_side_but, host_copy

from cbbgpu._backends import backend_of
from cbbgpu._kernels.pyramid.levels import MOST_CHANGE, Edge, Leaf, Plan
from cbbgpu._vectors.layout import Layout

FREE, FIXED, PERIODIC = (Edge.FREE,) * 2, (Edge.FIXED,) * 2, (Edge.PERIODIC,) * 2
HALF_FIXED = Edge.FIXED, Edge.FREE
# Each leaf's shape, and the edges of its grid axes. None stands for variables that are in no leaf.
SMALL = {
    "a line": [((37,), {0: HALF_FIXED})],
    "a ring": [((21, 2), {0: PERIODIC})],
    "an image": [((2, 9, 12), {1: PERIODIC, 2: HALF_FIXED[::-1]})],
    "channels between": [((7, 3, 5), {0: FIXED, 2: FREE})],
    "many channels": [((5, 2, 35), {0: FIXED, 1: PERIODIC})],
    "a nest": [None, ((3, 4, 7), {0: FREE, 1: FIXED, 2: PERIODIC}), ((4,), {}), None],
    "four axes": [((3, 5, 4, 3), {0: PERIODIC, 1: FIXED, 2: FREE, 3: HALF_FIXED})],
}
# These have levels that take several blocks, and rows that take several tiles.
LARGE = {
    "a line": [((70_001,), {0: PERIODIC})],
    "an image": [((35, 2101), {0: FIXED, 1: HALF_FIXED})],
    "a nest": [((161, 150, 3), {0: PERIODIC, 1: FIXED}), None, ((30, 27, 33), {0: FREE, 1: FIXED, 2: PERIODIC})],
    "many channels": [((17, 1100), {0: FIXED})],
}


def plan_of(leaves):
    start, found = 0, []
    for leaf in leaves:
        if leaf:
            found.append(Leaf(start, leaf[0], tuple(leaf[1]), tuple(leaf[1].values())))
        start += math.prod(leaf[0]) if leaf else 3
    return Plan(start, tuple(found))


def drawn(plan):
    """A vector, a step, a change in the gradient, and weights."""
    random = np.random.default_rng(0)
    v, s, y = random.standard_normal((3, plan.size), np.float32)
    s[: plan.size // 3] = 0
    return v, s, y, random.lognormal(0, 2, plan.cells + 1).astype("float32")


def run(side, plan):
    """The product, and then the weights after learning."""
    v, s, y, weights = map(side.array, drawn(plan))
    backend = backend_of(v)
    pyramids = Layout(backend, v).kernels(side.kernels).pyramids(backend, plan, weights)

    def writing(vector):
        def write(room):
            if room is None:
                return vector
            room[...] = vector
            return room

        return write

    product = host_copy(pyramids.apply(writing(v)(pyramids.room()), weights))
    return product, host_copy(pyramids.learn(weights, writing(s), writing(y)))


def smoothing(length, edges):
    matrix = 2 * np.eye(length) + np.eye(length, k=1) + np.eye(length, k=-1)
    matrix[0, -1 if edges == PERIODIC else 0] += edges[0] or 1
    matrix[-1, 0 if edges == PERIODIC else -1] += edges[1] or 1
    return matrix / 4


def pooling(length):
    return np.repeat(np.eye((length + 1) // 2), 2, axis=1)[:, :length]


def restriction(length, edges, averages):
    pool = pooling(length)
    return (2 * pool / pool.sum(1, keepdims=True) if averages else pool) @ smoothing(length, edges) / math.sqrt(2)


def over_axes(shape, edges, matrix_of):
    matrices = [matrix_of(n, edges[axis]) if axis in edges and n > 1 else np.eye(n) for axis, n in enumerate(shape)]
    return reduce(np.kron, matrices)


def dense_levels(leaf, averages):
    """For each: the matrix that gives its band, the one that adds up its cells, and the one that smooths those."""
    shape, edges = leaf.shape, dict(zip(leaf.axes, leaf.edges, strict=True))
    so_far = np.eye(math.prod(shape))
    while any(shape[axis] > 1 for axis in edges):
        coarse = over_axes(shape, edges, lambda n, ends: restriction(n, ends, averages)) @ so_far
        band = so_far - over_axes(shape, edges, lambda n, ends: restriction(n, ends, False)).T @ coarse
        cells = over_axes(shape, edges, lambda n, _: pooling(n))
        shape = [(n + 1) // 2 if axis in edges else n for axis, n in enumerate(shape)]
        yield band, cells, over_axes(shape, edges, lambda n, _: smoothing(n, FREE))
        so_far = coarse
    yield so_far, np.eye(len(so_far)), np.eye(len(so_far))


@pytest.mark.parametrize("name", SMALL)
def test_against_dense_matrices(any_side, name):
    plan = plan_of(SMALL[name])
    v, s, y, weights = (each.astype(float) for each in drawn(plan))
    product, learnt, energies = v.copy(), [], []
    for leaf in plan.leaves:
        part = slice(leaf.start, leaf.start + math.prod(leaf.shape))
        product[part] = 0
        for (band, cells, smooth), (band_of_s, _, _) in zip(*(dense_levels(leaf, a) for a in (0, 1)), strict=True):
            own = weights[len(learnt) : len(learnt) + len(cells)]
            product[part] += weights[-1] * band.T @ (own @ cells * (band @ v[part]))
            of_s, of_y = cells @ (band_of_s @ s[part]) ** 2, cells @ (band @ y[part]) ** 2
            factors = ((smooth @ of_s) / (smooth @ of_y) / own**2) ** 0.25
            learnt += list(own * np.where(factors > 0, np.clip(factors, 1 / MOST_CHANGE, MOST_CHANGE), 1))
            energies += list(of_y)
    got_product, got_weights = run(any_side, plan)
    np.testing.assert_allclose(got_product, product, atol=1e-5 * np.abs(product).max())
    np.testing.assert_allclose(got_weights, [*learnt, np.sum(energies) / np.dot(energies, learnt)], rtol=1e-3)


@every_side_but("jax-portable")  # it would take long to compile so many levels
@pytest.mark.parametrize("name", LARGE)
def test_every_set_agrees_with_the_portable_one(any_side, name):
    plan = plan_of(LARGE[name])
    product, weights = run(any_side, plan)
    expected_product, expected_weights = run(Side("numpy-portable"), plan)
    np.testing.assert_allclose(product, expected_product, atol=1e-5 * np.abs(expected_product).max())
    np.testing.assert_allclose(weights, expected_weights, rtol=1e-3)
    assert any_side.kernels == "portable" or run(any_side, plan)[1].tobytes() == weights.tobytes()
