"""`hess_inv`, as SciPy's own operator. Its vectors stay in float32, on their device, until they are first used."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from .._backends import to_numpy
from .._solver.methods.lbfgs import StoredPair
from .._types import Array


class InverseHessian(LbfgsInvHessProduct):  # type: ignore[misc]
    def __init__(self, size: int, pairs: list[StoredPair]) -> None:
        """The oldest pair comes first."""
        LinearOperator.__init__(self, dtype=np.float64, shape=(size, size))
        self._pairs = pairs
        self.n_corrs = len(pairs)

    @cached_property
    def sk(self) -> Array:
        return self._stacked([factor * to_numpy(s).astype(float) for s, _, factor in self._pairs])

    @cached_property
    def yk(self) -> Array:
        return self._stacked([to_numpy(y) for _, y, _ in self._pairs])

    @cached_property
    def rho(self) -> Array:
        return 1 / (self.sk * self.yk).sum(axis=1)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return LbfgsInvHessProduct, (self.sk, self.yk)

    def _stacked(self, rows: list[Array]) -> Array:
        return np.array(rows, float).reshape(len(rows), self.shape[0])
