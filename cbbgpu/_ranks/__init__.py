"""The processes that share a solve: this one alone, or the ranks of MPI or of `torch.distributed`."""

import sys
from typing import Any, NamedTuple

from .base import OneRank, Ranks, require_agreement
from .many import ManyRanks, Transport
from .mpi import MpiTransport

__all__ = ["Ranks", "Replicas", "ranks_of", "require_agreement"]


class Replicas(NamedTuple):
    """A `comm` whose ranks each hold all of x and the whole gradient, and whose f is the mean of theirs."""

    comm: Any


def ranks_of(comm: Any) -> Ranks:
    if comm is None:
        return OneRank()
    if isinstance(comm, Replicas):
        return ManyRanks(_transport(comm.comm), are_replicas=True)
    return ManyRanks(_transport(comm), are_replicas=False)


def _transport(comm: Any) -> Transport:
    if all(hasattr(comm, name) for name in ("Dup", "Iallgather", "Get_rank")):
        return MpiTransport(comm)
    if isinstance(comm, getattr(sys.modules.get("torch.distributed"), "ProcessGroup", ())):
        from .torch import TorchTransport

        return TorchTransport(comm)
    raise TypeError(
        f"comm must be an mpi4py communicator or a torch.distributed process group; got {type(comm).__name__}"
    )
