"""The lengths of L-BFGS's steps in a metric C that has an operator, and so no inverse at hand.

A step is a multiple of C w + S b, where the stored steps S are all but orthogonal to w. So its products with them and
with itself, through C's inverse, follow from w.C w and from their own.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Array


@dataclass(slots=True, kw_only=True)
class StepNorms:
    gram: Array  # s_i.(C^-1 s_j), by row of S
    wr: float = 0.0  # w.C w, for the direction in hand

    @classmethod
    def empty(cls, pairs: int) -> "StepNorms":
        return cls(gram=np.zeros((pairs, pairs)))

    def of_step(self, multiple: float, b: Array) -> tuple[Array, float]:
        """For the step -multiple (C w + S b): its products with the stored ones, and with itself."""
        mixed = np.add.reduce(self.gram * b[:, None])
        return -multiple * mixed, multiple * (self.wr + max(float(np.add.reduce(mixed * b)), 0.0)) * multiple

    def store(self, row: int, products: Array, squared: float, last: int, mix: float) -> None:
        """That step, less `mix` times the last."""
        gram = self.gram
        squared += mix * (mix * gram[last, last] - 2 * products[last])
        gram[row] = gram[:, row] = products - mix * gram[last]
        gram[row, row] = squared
        if not np.isfinite(gram).all():
            gram[...] = 0
