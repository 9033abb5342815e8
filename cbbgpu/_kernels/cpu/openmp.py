"""Borrows the objective's OpenMP threads. They spin after it returns, and would take the cores of ours."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

_RUNTIMES = ("libgomp.so.1", "libomp.so", "libomp.so.5", "libiomp5.so")  # all have GNU's entry points
_FORKED = 0x40  # Linux's flag on a process that has forked and not called exec
_SOFT_PAUSE = 1


@intrinsic
def _call(_: Any, address: Any) -> Any:
    """Calls the C function `int f(void)` at this address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.call(builder.inttoptr(args[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), [])

    return numba.int32(address), generate


@cache
def _gate() -> Any:
    """What each thread of a team runs. It is compiled, so that one with no work never takes the GIL.

    A smaller team would not do: GNU's runtime ends the threads that it leaves out, and the objective starts them again.
    """

    def gate(orders: Any) -> None:
        lanes = orders[0]
        lane_of_this_thread = orders[1]
        enter = orders[2]
        if _call(lane_of_this_thread) < lanes:
            _call(enter)

    return numba.cfunc(numba.void(numba.types.CPointer(numba.uintp)))(gate)


class Team:
    """The OpenMP threads that belong to the calling thread."""

    def __init__(self, runtime: ctypes.CDLL) -> None:
        self._start = runtime.GOMP_parallel_start
        self._end = runtime.GOMP_parallel_end
        work: list[Any] = [None]
        errors: list[BaseException] = []

        @ctypes.CFUNCTYPE(ctypes.c_int)
        def enter() -> int:
            try:
                work[0](runtime.omp_get_thread_num())
            except BaseException as error:
                errors.append(error)
            return 0

        self._enter = enter
        self._work = work
        self._errors = errors
        addresses = (ctypes.cast(f, ctypes.c_void_p).value or 0 for f in (runtime.omp_get_thread_num, enter))
        self._gate = _gate().ctypes
        self._orders = (ctypes.c_size_t * 3)(0, *addresses)

    def run(self, work: Callable[[int], None], lanes: int = sys.maxsize) -> None:
        """Calls `work(lane)` on the first `lanes` of them, of which this thread is lane 0."""
        self._work[0] = work
        self._orders[0] = lanes
        try:
            self._start(self._gate, self._orders, 0)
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
            if "R" in states.values() and not _may_have_forked():
                pause = runtime.omp_pause_resource_all
                team = Team(runtime)
                members = set[int]()
                team.run(lambda lane, members=members: members.add(threading.get_native_id()))  # type: ignore[misc]
                members.discard(threading.get_native_id())
                if not members <= states.keys():
                    pause(_SOFT_PAUSE)  # the question itself has started them
                elif any(states[member] == "R" for member in members):
                    return team
    return None


def _may_have_forked() -> bool:
    """After a fork, GNU's runtime would wait for ever for threads that it believes it still has.

    Only the kernel can tell, since the fork may have come before this module was imported. One that keeps no flags,
    such as gVisor, gives 0.
    """
    flags = int(_status(Path("/proc/self"))[6])
    return flags == 0 or bool(flags & _FORKED)


def _other_threads() -> dict[int, str]:
    """The state of each thread that Python did not start: "R" if it is running."""
    ours = {thread.native_id for thread in threading.enumerate()}
    states = {}
    for task in Path("/proc/self/task").iterdir():
        if int(task.name) not in ours:
            with suppress(OSError):
                states[int(task.name)] = _status(task)[0]
    return states


def _status(task: Path) -> list[str]:
    return (task / "stat").read_text().rpartition(")")[2].split()
