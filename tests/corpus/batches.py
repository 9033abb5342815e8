"""Each seed is a whole batch."""

import numpy as np
from batches import row_by_row

from benchmarks.batches.fits import FITS, overlapping_peaks
from benchmarks.batches.units import polished
from benchmarks.evaluations.units import WRONG

from . import valleys
from .case import Batch

_ROWS = 200


def curve_fits(seed, dtype):
    """Levenberg-Marquardt judges each row, by going on from it in float64."""
    kinds = [draw for draw, dtypes in FITS.values() if dtype in dtypes]
    return _judged(kinds[seed % len(kinds)](_ROWS, seed), dtype)


def two_peaks(seed, dtype):
    return _judged(overlapping_peaks(5 * _ROWS, seed), dtype)


def _judged(fits, dtype):
    data = fits.data.astype(dtype)
    fits = fits._replace(data=data.astype(float))

    def are_right(x):
        f = fits.objective(x.astype(float), fits.data)[0]
        return f - polished(fits, x.astype(float)) <= WRONG[dtype] * f

    return Batch(fits.objective, fits.x0.astype(dtype), (data,), are_right, fits.bounds)


def regressions(seed, dtype):
    """The narrow valleys of `valleys.py`, a few of one size at a time."""
    kinds = valleys.calendar_years, valleys.collinear, *[valleys.unix_time] * (dtype == "float64")
    cases = [kinds[seed % len(kinds)](seed // len(kinds) + 6 * row, dtype) for row in range(10)]

    def are_right(x):
        return [case.is_right(row) for case, row in zip(cases, x, strict=True)]

    fun = row_by_row([case.fun for case in cases])
    return Batch(fun, np.array([case.x0 for case in cases]), (np.arange(len(cases)),), are_right)


def narrow_quadratics(seed, dtype):
    """In six variables, each in a unit of its own, with a condition number of 2e7 and a least f of 1."""
    random = np.random.default_rng(seed)
    turns = np.linalg.qr(random.standard_normal((_ROWS, 6, 6)))[0]
    units = 10 ** random.uniform(-6, 6, (_ROWS, 6))
    roots = np.geomspace(1, 2e7, 6)[:, None] ** 0.5 * turns / units[:, None]
    args = roots, units * random.standard_normal((_ROWS, 6))

    def fun(x, roots, answers):
        residuals = np.einsum("rij,rj->ri", roots, x - answers)
        return 1 + np.sum(residuals**2, axis=1) / 2, np.einsum("rij,ri->rj", roots, residuals)

    return Batch(fun, np.ones((_ROWS, 6), dtype), args, lambda x: fun(x, *args)[0] - 1 <= WRONG[dtype])
