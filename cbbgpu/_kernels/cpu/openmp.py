"""Borrows the objective's OpenMP threads. They spin after it returns, and would take the cores of ours."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

_RUNTIMES = ("libgomp.so.1", "libomp.so", "libomp.so.5", "libiomp5.so")  # all have GNU's entry points
_FORKED = 0x40  # Linux's flag on a process that has forked and not called exec
_SOFT_PAUSE = 1


class Team:
    """The OpenMP threads that belong to the calling thread."""

    def __init__(self, runtime: ctypes.CDLL) -> None:
        self._start, self._end = runtime.GOMP_parallel_start, runtime.GOMP_parallel_end
        work: list[Any] = [None]
        errors: list[BaseException] = []

        @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
        def enter(_: Any) -> None:
            try:
                work[0](runtime.omp_get_thread_num())
            except BaseException as error:
                errors.append(error)

        self._enter, self._work, self._errors = enter, work, errors

    def run(self, work: Callable[[int], None]) -> None:
        """Calls `work(lane)` on each of them, and on this thread with lane 0."""
        self._work[0] = work
        try:
            self._start(self._enter, None, 0)
            work(0)
        finally:
            self._end()
            self._work[0] = None
        if self._errors:
            raise self._errors.pop()


def spinning_team() -> Team | None:
    """Call it just after the objective. It leaves no thread behind, so that fork stays as safe as it was."""
    if sys.platform != "linux":
        return None
    for name in _RUNTIMES:
        with suppress(OSError, AttributeError):
            runtime = ctypes.CDLL(name, os.RTLD_NOLOAD)
            states = _other_threads()
            # After a fork, GNU's runtime would wait for ever for threads that it believes it still has.
            if "R" in states.values() and not int(_status(Path("/proc/self"))[6]) & _FORKED:
                pause, team, members = runtime.omp_pause_resource_all, Team(runtime), set[int]()
                team.run(lambda lane, members=members: members.add(threading.get_native_id()))  # type: ignore[misc]
                members.discard(threading.get_native_id())
                if not members <= states.keys():
                    pause(_SOFT_PAUSE)  # the question itself has started them
                elif any(states[member] == "R" for member in members):
                    return team
    return None


def _other_threads() -> dict[int, str]:
    """The state of each thread that Python did not start: "R" if it is running."""
    ours, states = {thread.native_id for thread in threading.enumerate()}, {}
    for task in Path("/proc/self/task").iterdir():
        if int(task.name) not in ours:
            with suppress(OSError):
                states[int(task.name)] = _status(task)[0]
    return states


def _status(task: Path) -> list[str]:
    return (task / "stat").read_text().rpartition(")")[2].split()
