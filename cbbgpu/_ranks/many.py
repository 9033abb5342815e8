"""Several ranks. Only scalars cross, in one collective for each pass whose totals the solver needs."""

import sys
import time
import traceback
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._records.totals import Packing, Totals
from .._status import Status, Stop
from .._types import Array
from .base import Arguments

T = TypeVar("T")

# A rank's row holds its totals, and then this news.
_ELAPSED = -3
_STOPPING = -2
_FAILED = -1
# A failed rank waits this many seconds, or ten times its slowest round if that is more, for the others to hear of it.
_GRACE = 60.0
_packing = cache(Packing)


class Pending(NamedTuple):
    wait: Callable[[], Any]
    has_ended: Callable[[], bool]


class Transport(Protocol):
    """A library's collectives, on host memory."""

    rank: int
    size: int

    def start_gather(self, row: Array, rows: Array) -> Pending:
        """Begins to fill `rows` with every rank's `row`."""

    def gather(self, value: Any) -> list[Any]: ...

    def abort(self) -> None:
        """Ends the whole job."""

    def close(self) -> None: ...


class ManyRanks:
    """Every rank takes every decision from the same gathered rows, so they stay in step.

    What happens on one rank between collectives, such as a callback's StopIteration or an exception, waits for the
    next collective and takes effect on all ranks there.
    """

    def __init__(self, transport: Transport, are_replicas: bool) -> None:
        self._transport = transport
        self._are_replicas = are_replicas
        self.rank = transport.rank
        self.size = transport.size
        self._stopping = False
        self._error: BaseException | None = None
        self._started = self._last_round = time.perf_counter()
        self._slowest_round = self._elapsed = 0.0

    def close(self) -> None:
        self._transport.close()

    def elapsed(self) -> float:
        return self._elapsed

    def own_elapsed(self) -> float:
        return time.perf_counter() - self._started

    def together(self, work: Callable[[], T]) -> T:
        result = self._attempt(work)
        self._exchange()
        return result

    def gather(self, value: T) -> list[T]:
        return self._transport.gather(value)

    def in_a_row(self, fetch: Callable[[], Array]) -> tuple[Array, slice]:
        parts = self.gather(self.together(fetch))
        if self._are_replicas:
            return parts[0], slice(None)
        start = sum(part.shape[-1] for part in parts[: self.rank])
        return np.concatenate(parts, axis=-1), slice(start, start + parts[self.rank].shape[-1])

    def deferring(self, observer: Callable[[T], None]) -> Callable[[T], None]:
        return lambda value: self._attempt(lambda: observer(value))

    def settle(self, status: Status) -> Status:
        stopping = self._exchange()[:, _STOPPING].any()
        self._stopping = False
        return Status.CALLBACK if stopping and status != Status.CONVERGED else status

    def join(
        self,
        record: type[Totals],
        work: Callable[[*Arguments], Totals],
        *args: *Arguments,
        pairs: int = 0,
        parts: int = 0,
    ) -> Totals:
        # Even a rank with a stop or an error pending evaluates, since the others may be waiting for its halo.
        packing = _packing(record, pairs, parts)
        mine = self._attempt(lambda: work(*args))
        rows = self._exchange(np.zeros(packing.size) if mine is None else packing.pack(mine))
        if rows[:, _STOPPING].any():
            raise Stop(Status.CALLBACK)
        with np.errstate(all="ignore"):
            # Unlike a sum, a running sum has one order on any processor.
            added = rows[:, : packing.sums].cumsum(axis=0)[-1]
        if self._are_replicas:  # only f differs among them
            has_f = record._fields[0] == "f"
            added = np.append(added[:has_f] / self.size, rows[0, has_f : packing.sums])
        return packing.unpack(np.append(added, rows[:, packing.sums : _ELAPSED].max(axis=0)))

    def _attempt(self, work: Callable[[], Any]) -> Any:
        try:
            return work()
        except Stop:
            self._stopping = True
        except BaseException as error:
            self._error = self._error or error
        return None

    def _exchange(self, totals: Array = ()) -> Array:
        now = time.perf_counter()
        self._slowest_round = max(self._slowest_round, now - self._last_round)
        self._last_round = now
        row = np.array([*totals, now - self._started, self._stopping, self._error is not None], np.float64)
        rows = np.empty((self.size, row.size))
        pending = self._transport.start_gather(row, rows)
        if self._error is None:
            pending.wait()
        else:
            self._wait_or_abort(pending, self._error)
        self._elapsed = float(rows[:, _ELAPSED].max())
        if rows[:, _FAILED].any():
            self._raise_everywhere()
        return rows

    def _wait_or_abort(self, pending: Pending, error: BaseException) -> None:
        deadline = time.perf_counter() + max(_GRACE, 10 * self._slowest_round)
        while not pending.has_ended():
            if time.perf_counter() > deadline:
                traceback.print_exception(error)
                print(
                    f"cbbgpu: rank {self.rank} failed, and the other ranks seem to be waiting for it inside the "
                    "objective. Aborting the job.",
                    file=sys.stderr,
                    flush=True,
                )
                self._transport.abort()
            time.sleep(0.001)
        pending.wait()  # which raises if it ended by failing

    def _raise_everywhere(self) -> None:
        error = self._error
        self._error = None
        causes = self.gather(None if error is None else f"{type(error).__name__}: {error}")
        if error is not None:
            raise error
        rank = next(rank for rank, cause in enumerate(causes) if cause is not None)
        raise RuntimeError(f"rank {rank} failed with {causes[rank]}")
