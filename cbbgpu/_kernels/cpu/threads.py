"""Spreads compiled, GIL-free passes over threads. Numba's own threading layers are not both thread- and fork-safe."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numba

# A pass is cut into blocks of this size whatever the thread count, which fixes the order of every sum.
BLOCK = 1 << 14
# With fewer elements than this, waking a thread costs more than it saves.
_ELEMENTS_PER_THREAD = 1 << 17


def thread_count() -> int:
    """NUMBA_NUM_THREADS, or else the number of cores that this process may use."""
    return numba.config.NUMBA_NUM_THREADS


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's strict arithmetic, without the GIL, and cached on disk if any place can be written."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")


def count_blocks(size: int) -> int:
    return -(-size // BLOCK)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, thread_count() - 1), thread_name_prefix="cbbgpu")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits the pool without its threads


def run_blocks(kernel: Callable[..., None], blocks: int, size: int, *args: Any) -> None:
    """Covers range(blocks), `size` elements in all, with calls of `kernel(first, last, *args)`."""
    threads = min(thread_count(), blocks, size // _ELEMENTS_PER_THREAD)
    if threads <= 1:
        kernel(0, blocks, *args)
        return
    edges = [blocks * i // threads for i in range(threads + 1)]
    shares = [_pool().submit(kernel, edges[i], edges[i + 1], *args) for i in range(1, threads)]
    try:
        kernel(0, edges[1], *args)
        for share in shares:
            share.result()
    except BaseException:
        wait(shares)  # after Ctrl-C, no thread may still be writing
        raise
