"""The collectives of an mpi4py communicator."""

import time
from typing import Any

from .._types import Array
from .many import Pending


class MpiTransport:
    def __init__(self, comm: Any) -> None:
        self._comm = comm.Dup()  # our collectives must never match the objective's
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()

    def start_gather(self, row: Array, rows: Array) -> Pending:
        request = self._comm.Iallgather(row, rows)
        return Pending(request.Wait, request.Test)

    def gather(self, value: Any) -> list[Any]:
        return self._comm.allgather(value)

    def abort(self) -> None:
        time.sleep(0.5)  # for mpiexec to pass our last message on
        self._comm.Abort(1)

    def close(self) -> None:
        self._comm.Free()
