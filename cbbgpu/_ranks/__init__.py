"""The processes that share a solve: this one alone, or MPI ranks."""

from typing import Any

from .mpi import Ranks
from .team import Solo, Team, require_agreement

__all__ = ["Team", "make_team", "require_agreement"]


def make_team(comm: Any) -> Team:
    return Solo() if comm is None else Ranks(comm)
