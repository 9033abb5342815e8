"""Joins the workspaces of MPI ranks. Only scalars cross, in one collective per evaluation."""

import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._measure import Measure
from .._solver.loop import Vectors
from .._status import Status, Stop
from .workspace import Workspace

T = TypeVar("T")

# A rank's row holds a Measure, whose first fields add up across ranks, and then these.
_SUMS = 5
_ELAPSED, _STOPPING, _FAILED = range(len(Measure._fields), len(Measure._fields) + 3)
# A failed rank waits this many seconds, or ten times its slowest round if that is more, for the others to hear of it.
_GRACE = 60.0


class Ranks:
    """Every rank takes every decision from the same gathered rows, so they stay in step.

    What happens on one rank between collectives, such as a callback's StopIteration or an exception, waits for the
    next collective and takes effect on all ranks there.
    """

    def __init__(self, comm: Any) -> None:
        if not all(hasattr(comm, name) for name in ("Dup", "Iallgather", "Get_rank")):
            raise TypeError(f"comm must be an mpi4py communicator; got {type(comm).__name__}")
        self._comm = comm.Dup()  # our collectives must never match the objective's
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._row = np.zeros(_FAILED + 1)
        self._rows = np.zeros((self.size, _FAILED + 1))
        self._error: BaseException | None = None
        self._started = self._last_round = time.perf_counter()
        self._slowest_round = self._elapsed = 0.0

    def close(self) -> None:
        self._comm.Free()

    def elapsed(self) -> float:
        return self._elapsed

    def together(self, work: Callable[[], T]) -> T:
        result = self._attempt(work)
        self._exchange()
        return result

    def gather(self, value: T) -> list[T]:
        return self._comm.allgather(value)

    def deferring(self, observer: Callable[[T], None]) -> Callable[[T], None]:
        return lambda value: self._attempt(lambda: observer(value))

    def settle(self, status: Status) -> Status:
        self._exchange()
        stopping, self._row[_STOPPING] = self._rows[:, _STOPPING].any(), 0
        return Status.CALLBACK if stopping and status != Status.CONVERGED else status

    def join(self, workspace: Workspace) -> Vectors:
        return _SharedVectors(self, workspace)

    def measure(self, work: Callable[[], Measure]) -> Measure:
        # Even a rank with a stop or an error pending evaluates, since the others may be waiting for its halo.
        local = self._attempt(work)
        if local is not None:
            self._row[:_ELAPSED] = local
        self._exchange()
        if self._rows[:, _STOPPING].any():
            raise Stop(Status.CALLBACK)
        with np.errstate(all="ignore"):
            # Unlike a sum, a running sum has one order on any processor.
            sums = self._rows[:, :_SUMS].cumsum(axis=0)[-1]
        return Measure(*sums.tolist(), *self._rows[:, _SUMS:_ELAPSED].max(axis=0).tolist())

    def _attempt(self, work: Callable[[], Any]) -> Any:
        try:
            return work()
        except Stop:
            self._row[_STOPPING] = 1
        except BaseException as error:
            self._error = self._error or error
        return None

    def _exchange(self) -> None:
        now = time.perf_counter()
        self._slowest_round, self._last_round = max(self._slowest_round, now - self._last_round), now
        self._row[_ELAPSED], self._row[_FAILED] = now - self._started, self._error is not None
        request = self._comm.Iallgather(self._row, self._rows)
        if self._error is None:
            request.Wait()
        else:
            self._wait_or_abort(request, self._error)
        self._elapsed = float(self._rows[:, _ELAPSED].max())
        if self._rows[:, _FAILED].any():
            self._raise_everywhere()

    def _wait_or_abort(self, request: Any, error: BaseException) -> None:
        deadline = time.perf_counter() + max(_GRACE, 10 * self._slowest_round)
        while not request.Test():
            if time.perf_counter() > deadline:
                traceback.print_exception(error)
                print(
                    f"cbbgpu: rank {self.rank} failed, and the other ranks seem to be waiting for it inside the "
                    "objective. Aborting the job.",
                    file=sys.stderr,
                    flush=True,
                )
                time.sleep(0.5)  # for mpiexec to pass the message on
                self._comm.Abort(1)
            time.sleep(0.001)

    def _raise_everywhere(self) -> None:
        error, self._error = self._error, None
        causes = self.gather(None if error is None else f"{type(error).__name__}: {error}")
        if error is not None:
            raise error
        rank = next(rank for rank, cause in enumerate(causes) if cause is not None)
        raise RuntimeError(f"rank {rank} failed with {causes[rank]}")


class _SharedVectors:
    def __init__(self, ranks: Ranks, local: Workspace) -> None:
        self._ranks, self._local = ranks, local
        self.confined = all(ranks.gather(local.confined))

    def start(self) -> Measure:
        return self._ranks.measure(self._local.start)

    def try_step(self, step: float, t: float) -> Measure:
        return self._ranks.measure(lambda: self._local.try_step(step, t))

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        self._local.accept(set_aside, drop_best)

    def try_best(self) -> Measure:
        return self._ranks.measure(self._local.try_best)

    def elapsed(self) -> float:
        return self._ranks.elapsed()
