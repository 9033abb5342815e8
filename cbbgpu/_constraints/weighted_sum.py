"""One constraint as an objective, so that `check_gradient` can check its derivative."""

import math
from typing import Any

import numpy as np

from .._types import Array
from .._vectors.directions import random_vector
from .._vectors.layout import Layout
from .reading import Part


class WeightedSum:
    """v.c(x) for a fixed random v, whose gradient is J'v."""

    aux: Any = None

    def __init__(self, part: Part, layout: Layout) -> None:
        self.part = part
        self._layout = layout
        self._v: Array = None

    def evaluate(self, x: Array) -> tuple[Any, Array]:
        layout = self._layout
        backend = layout.backend
        xp = backend.xp
        values, pullback = self.part.linearised(x)
        if self._v is None:
            v = random_vector(backend, math.prod(values.shape), layout.real, np.random.default_rng(0))
            self._v = backend.reshape(v + xp.sign(v), tuple(values.shape))  # so that none is near 0
        f = xp.sum(xp.astype(self._v, backend.widest_float) * xp.astype(values, backend.widest_float))
        return f, backend.copy(pullback(self._v), layout.real)

    def release(self, gradient: Array) -> None:
        pass
