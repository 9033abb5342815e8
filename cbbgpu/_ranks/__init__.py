"""The processes that share a solve: this one alone, or MPI ranks."""

from typing import Any

from .base import OneRank, Ranks, require_agreement
from .mpi import MpiRanks

__all__ = ["Ranks", "ranks_of", "require_agreement"]


def ranks_of(comm: Any) -> Ranks:
    return OneRank() if comm is None else MpiRanks(comm)
