"""The processes that share a solve: this one alone, or MPI ranks."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from ._solver.loop import Vectors
from ._status import Status
from ._vectors.mpi import Ranks
from ._vectors.workspace import Workspace

T = TypeVar("T")


class Team(Protocol):
    rank: int
    size: int

    def together(self, work: Callable[[], T]) -> T:
        """Does this rank's work. If any rank's fails, all raise."""

    def gather(self, value: T) -> list[T]:
        """Every rank's value. Call it straight after `together`, when no failure can be pending."""

    def deferring(self, observer: Callable[[T], None]) -> Callable[[T], None]:
        """An observer whose stop or failure reaches all ranks."""

    def settle(self, status: Status) -> Status:
        """The status once whatever was deferred has taken effect."""

    def join(self, workspace: Workspace) -> Vectors:
        """All ranks' vectors as one."""

    def close(self) -> None: ...


class Solo:
    rank, size = 0, 1

    def together(self, work: Callable[[], T]) -> T:
        return work()

    def gather(self, value: T) -> list[T]:
        return [value]

    def deferring(self, observer: Callable[[T], None]) -> Callable[[T], None]:
        return observer

    def settle(self, status: Status) -> Status:
        return status

    def join(self, workspace: Workspace) -> Vectors:
        return workspace

    def close(self) -> None:
        pass


def make_team(comm: Any) -> Team:
    return Solo() if comm is None else Ranks(comm)


def require_agreement(team: Team, settings: dict[str, Any]) -> None:
    """Ranks with different settings would take different decisions, and hang."""
    everyone = team.gather(settings)
    for rank, theirs in enumerate(everyone):
        for name, value in everyone[0].items():
            if theirs[name] != value:
                raise ValueError(
                    f"{name} must be the same on all ranks: {value} on rank 0, {theirs[name]} on rank {rank}"
                )
