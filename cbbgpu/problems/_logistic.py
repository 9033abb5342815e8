"""Regularised logistic regression on synthetic sparse data."""

import numpy as np
from array_api_compat import array_namespace

from .. import _checks
from .._types import Array, DType
from ._problem import Problem, real_dtype, total

_OFFSETS = (0, 1, 7, 61, 509)


def logistic(n: int, *, penalty: float = 0.01, dtype: DType = "float64") -> Problem:
    """sum(log(1 + exp(-label * row.w))) + penalty |w|^2 / 2, with n weights and n seeded samples.

    `args` is (values, offsets, labels, penalty): row i holds values[k, i] in column (i + offsets[k]) mod n.
    """
    n = _checks.whole("n", n, 1)
    dtype = real_dtype(dtype)
    penalty = _checks.between("penalty", penalty, 0)
    random = np.random.default_rng(0)
    values = random.standard_normal((len(_OFFSETS), n), np.float32).astype(dtype, copy=False)
    scores = _scores(random.standard_normal(n, np.float32), values, _OFFSETS) + random.standard_normal(n, np.float32)
    labels = np.where(scores > 0, dtype.type(1), dtype.type(-1))
    return Problem("logistic", _objective, np.zeros(n, dtype), (values, _OFFSETS, labels, penalty))


def _scores(w: Array, values: Array, offsets: tuple[int, ...]) -> Array:
    xp = array_namespace(w)
    return sum(values[k, :] * xp.roll(w, -offset) for k, offset in enumerate(offsets))


def _objective(w: Array, values: Array, offsets: tuple[int, ...], labels: Array, penalty: float) -> tuple[Array, Array]:
    xp = array_namespace(w)
    margins = labels * _scores(w, values, offsets)
    losses = xp.logaddexp(xp.zeros_like(margins), -margins)
    residuals = labels * xp.expm1(-losses)  # minus the label times the chance given to the other one
    g = penalty * w + sum(xp.roll(values[k, :] * residuals, offset) for k, offset in enumerate(offsets))
    return total(losses + 0.5 * penalty * w * w), g
