"""Counts evaluations, and stops the solve where a budget has none left."""

import math
from collections.abc import Callable

from ..._status import Status, Stop
from ..best import Best
from ..point import Point
from .limits import Limits


class Budget:
    """`point.nfev` stands still during a search or a probe, so that a resumed run can repeat an unfinished one."""

    def __init__(self, limits: Limits, point: Point, best: Best, elapsed: Callable[[], float]) -> None:
        self._limits = limits
        self._point = point
        self._best = best
        self._elapsed = elapsed
        self.pending = 0

    @property
    def nfev(self) -> int:
        return self._point.nfev + self.pending

    def spend(self) -> None:
        # One evaluation stays in reserve for the gradient of a best point left behind.
        if self._point.nfev + self.pending + self._best.is_behind >= self._limits.maxfun:
            raise Stop(Status.MAXFUN)
        if self._limits.max_time < math.inf and self._elapsed() >= self._limits.max_time:
            raise Stop(Status.MAX_TIME)
        self.pending += 1

    def has_room(self) -> bool:
        """For an evaluation that the solve can do without."""
        return self.nfev + self._best.is_behind < self._limits.maxfun

    def commit(self, from_reserve: int = 0) -> None:
        """Adds the evaluations of a search or a probe that is over to `point.nfev`."""
        self._point.nfev += self.pending + from_reserve
        self.pending = 0
