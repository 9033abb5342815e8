"""The scalars of every accepted point."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._solver.point import Point
from .._types import Array
from .plots import Curves, plot_histories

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
        if not all(isinstance(run, History) for run in others):
            raise TypeError("plot takes result.history of solves run with history=True")
        curves = [Curves(run.fun, run.grad_norm, run.step, run.nfev, run.time) for run in (self, *others)]
        return plot_histories(curves, labels, against, file)


class Recorder:
    """Notes each accepted point, after the `earlier` rows of a resumed run."""

    def __init__(self, point: Point, earlier: list[Row], clock: Callable[[], float]) -> None:
        self.rows = earlier
        self._clock = clock
        self._time_before = earlier[-1][4] if earlier else 0.0
        if not earlier:
            self(point)

    def __call__(self, point: Point) -> None:
        seconds = self._time_before + self._clock()
        self.rows.append((point.f, point.grad_norm, point.last_step, point.nfev, seconds, point.rule))

    def history(self) -> History:
        return History(*(np.array(column) for column in zip(*self.rows, strict=True)))
