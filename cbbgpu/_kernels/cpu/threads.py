"""Spreads compiled, GIL-free passes over threads. Numba's own threading layers are not both thread- and fork-safe."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from .openmp import Team
from .thread_limits import thread_count
from .tiles import BLOCK, LINE, Work

# With fewer elements than this, waking a thread costs more than it saves.
_ELEMENTS_PER_THREAD = 1 << 17
_IDLE = 1.0  # seconds after which a helper ends
_current_core = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else lambda: -1


class _Share:
    """An offer to help with a pass. Whoever takes its lock first either does it or withdraws it."""

    def __init__(self, kernel: Callable[..., None], *args: Any) -> None:
        self._work: Any = kernel, args
        self._lock = threading.Lock()
        self._error: BaseException | None = None

    def do(self) -> None:
        if self._lock.acquire(blocking=False):
            try:
                self._work[0](*self._work[1])
            except BaseException as error:
                self._error = error
            self._work = None
            self._lock.release()

    def settle(self) -> None:
        """Returns once no helper can touch the arrays any more, even after Ctrl-C."""
        try:
            self._lock.acquire()
        except BaseException:
            self._lock.acquire(timeout=10)
            raise
        self._work = None
        if self._error is not None:
            raise self._error


class _Crew:
    """Helpers start when they are needed. A pass is right with any number of them, so they may end at any time."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._shares: SimpleQueue[_Share | None] = SimpleQueue()
        self._helpers: set[threading.Thread] = set()
        self._avoided = -1

    def offer(self, shares: list[_Share]) -> None:
        for _ in range(len(shares) - len(self._helpers)):
            helper = threading.Thread(target=_help, args=(self._shares, self._helpers), name="cbbgpu", daemon=True)
            try:
                helper.start()
            except RuntimeError:  # the interpreter is shutting down, or the system has no thread to give
                break
            self._helpers.add(helper)
            self._avoided = -1
        self._step_aside()
        for share in shares[: len(self._helpers)]:
            self._shares.put(share)

    def _step_aside(self) -> None:
        """Keeps the helpers off the caller's core, where Linux would wake them while BLAS threads spin on the rest."""
        core = _current_core()
        if core != self._avoided:
            self._avoided = core
            others = os.sched_getaffinity(0) - {core}
            for helper in list(self._helpers) if others else []:
                with suppress(OSError):
                    os.sched_setaffinity(helper.native_id or 0, others)

    def dismiss(self) -> None:
        shares = self._shares
        helpers = list(self._helpers)
        self.forget()
        for _ in helpers:
            shares.put(None)
        for helper in helpers:
            helper.join(_IDLE)


def _help(shares: SimpleQueue[_Share | None], helpers: set[threading.Thread]) -> None:
    try:
        while share := shares.get(timeout=_IDLE):
            share.do()
    except Empty:
        helpers.discard(threading.current_thread())


CREW = _Crew()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=CREW.dismiss, after_in_child=CREW.forget)


class Job:
    """A pass over `size` items in blocks, with a row of so many `columns` of totals for each block.

    An item is an element, unless it is given as so many `elements_each`.
    """

    def __init__(self, size: int, columns: int, block_length: int = BLOCK, elements_each: int = 1) -> None:
        self.blocks = -(-size // block_length)
        worthwhile = min(self.blocks, size * elements_each // _ELEMENTS_PER_THREAD)
        self.threads = threads = min(worthwhile, thread_count()) if worthwhile > 1 else 1
        self.totals = np.zeros((max(1, self.blocks), columns))
        self._counters = np.zeros(LINE * threads, np.int64)
        address = self._counters.ctypes.data if threads > 1 else 0
        self.work = [Work(address, lane, threads, size, block_length, False, self.totals) for lane in range(threads)]

    def run(
        self, kernel: Callable[..., None], args: Sequence[Any], streams: bool = False, team: Team | None = None
    ) -> None:
        """Calls `kernel(work, *args)` on each thread."""
        work = [each._replace(streams=True) for each in self.work] if streams else self.work
        self._counters.fill(0)
        if team is not None and self.threads > 1:
            team.run(lambda lane: kernel(work[lane], *args), self.threads)
            return
        shares = [_Share(kernel, each, *args) for each in work[1:]]
        try:
            if shares:
                CREW.offer(shares)
            kernel(work[0], *args)
        finally:
            for share in shares:
                share.settle()
