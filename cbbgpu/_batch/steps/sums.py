"""The totals of each row, from arrays of terms."""

from typing import Any

from ..._records.totals import Norm, Totals, fields_of


def added_up(xp: Any, terms: Totals) -> Totals:
    norms = fields_of(type(terms), Norm)
    return terms._make((xp.max if name in norms else xp.sum)(each, axis=0) for name, each in terms._asdict().items())
