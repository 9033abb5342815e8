"""Quadratic energies on grids, whose minimisers a direct solver gives."""

from functools import reduce

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def stiffness(length, edges):
    """Of a string whose ends are "fixed", "free" or "periodic"."""
    matrix = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(length, length)).tolil()
    matrix[0, 0 if edges == "free" else -1] -= edges != "fixed"
    matrix[-1, -1 if edges == "free" else 0] -= edges != "fixed"
    return matrix.tocsr()


def laplacian(shape, edges):
    """`edges` has an entry for each axis, which is None for channels."""
    terms = [
        [stiffness(n, ends) if other == axis else scipy.sparse.eye_array(n) for other, n in enumerate(shape)]
        for axis, ends in enumerate(edges)
        if ends
    ]
    return sum(reduce(scipy.sparse.kron, term) for term in terms).tocsr()


class Membrane:
    """On weak springs, so that it has one minimiser with any edges. That is about 1 in size."""

    def __init__(self, shape, edges=None, seed=0):
        self.shape = shape
        edges = edges or ["fixed"] * len(shape)
        self.matrix = laplacian(shape, edges) + scipy.sparse.eye_array(np.prod(shape)) / max(shape) ** 2
        self.load = (1 + 3 * np.random.default_rng(seed).standard_normal(np.prod(shape))) / max(shape) ** 2
        self.load *= 10 if "fixed" in edges else 1

    def __call__(self, x):
        flat = x.ravel().astype(np.result_type(x, float))
        pull = self.matrix @ flat
        return np.vdot(flat, pull / 2 - self.load).real, (pull - self.load).reshape(x.shape).astype(x.dtype)

    @property
    def solution(self):
        return scipy.sparse.linalg.spsolve(self.matrix.tocsc(), self.load).reshape(self.shape)
