"""What a solve asks of the processes that share it, and the answers when there is only one."""

import time
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, TypeVarTuple

from .._records.totals import Totals
from .._status import Status
from .._types import Array

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Ranks(Protocol):
    rank: int
    size: int

    def together(self, work: Callable[[], T]) -> T:
        """Does this rank's work. If any rank's fails, all raise."""

    def gather(self, value: T) -> list[T]:
        """Every rank's value. Call it straight after `together`, when no failure can be pending."""

    def in_a_row(self, fetch: Callable[[], Array]) -> tuple[Array, slice]:
        """Joins short NumPy arrays along their last axis, which runs over the variables. The slice is this rank's."""

    def deferring(self, observer: Callable[[T], None]) -> Callable[[T], None]:
        """An observer whose stop or failure reaches all ranks."""

    def settle(self, status: Status) -> Status:
        """The status once whatever was deferred has taken effect."""

    def join(
        self,
        record: type[Totals],
        work: Callable[[*Arguments], Totals],
        *args: *Arguments,
        pairs: int = 0,
        parts: int = 0,
    ) -> Totals:
        """Joins the totals that `work(*args)` returns on each rank. Arrays of sums are `pairs` or `parts` long."""

    def elapsed(self) -> float:
        """Seconds since the start, the same on every rank."""

    def own_elapsed(self) -> float:
        """The same by this rank's clock, which has run on since the last collective."""

    def close(self) -> None: ...


class OneRank:
    rank = 0
    size = 1

    def __init__(self) -> None:
        self._started = time.perf_counter()

    def together(self, work: Callable[[], T]) -> T:
        return work()

    def gather(self, value: T) -> list[T]:
        return [value]

    def in_a_row(self, fetch: Callable[[], Array]) -> tuple[Array, slice]:
        return fetch(), slice(None)

    def deferring(self, observer: Callable[[T], None]) -> Callable[[T], None]:
        return observer

    def settle(self, status: Status) -> Status:
        return status

    def join(
        self,
        record: type[Totals],
        work: Callable[[*Arguments], Totals],
        *args: *Arguments,
        pairs: int = 0,
        parts: int = 0,
    ) -> Totals:
        return work(*args)

    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    own_elapsed = elapsed

    def close(self) -> None:
        pass


def require_agreement(ranks: Ranks, settings: dict[str, Any]) -> None:
    """Ranks with different settings would take different decisions, and hang."""
    everyone = ranks.gather(settings)
    for rank, theirs in enumerate(everyone):
        for name, value in everyone[0].items():
            if theirs[name] != value:
                raise ValueError(
                    f"{name} must be the same on all ranks: {value} on rank 0, {theirs[name]} on rank {rank}"
                )
