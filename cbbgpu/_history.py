"""The scalars of every accepted point."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ._types import Array

# fun, grad_norm, step, nfev, time, rule
Row: TypeAlias = tuple[float, float, float, int, float, str]


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """NumPy arrays with one entry per accepted point; entry 0 is x0.

    `step` led to the point, `time` is in seconds, and `rule` names what ended a cycle there, if anything did.
    """

    fun: Array
    grad_norm: Array
    step: Array
    nfev: Array
    time: Array
    rule: Array

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        return f"History of {len(self)} points: fun, grad_norm, step, nfev, time, rule"

    def plot(
        self,
        *others: "History",
        labels: Sequence[str] | None = None,
        against: str = "nfev",
        file: str | os.PathLike[str] | None = None,
    ) -> Any:
        """Draws this run and any others against "nfev", "nit" or "time", and returns the Matplotlib figure."""
        from ._plots import plot_histories

        return plot_histories([self, *others], labels, against, file)


def history_of(rows: Sequence[Row]) -> History:
    return History(*(np.array(column) for column in zip(*rows, strict=True)))
