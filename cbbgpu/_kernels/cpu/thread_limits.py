"""How many threads a pass may use: the least of the limits that the caller and the container have set."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from ..._backends.cgroups import control_groups


def thread_count() -> int:
    most = numba.config.NUMBA_NUM_THREADS  # by default, the cores that this process may run on
    quota = None if "NUMBA_NUM_THREADS" in os.environ else _cpu_quota()
    return min(most, quota or most, *_run_time_limits())


def _run_time_limits() -> Iterator[int]:
    # Asking Numba would start its threading layer, so it is asked only once `set_num_threads` or the like has done so.
    if getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False):
        yield numba.get_num_threads()
    # `threadpool_limits` leaves no record but in the pools that were loaded, of which NumPy's BLAS is always one.
    if "threadpoolctl" in sys.modules:
        for pool, at_start in _blas_pools():
            if 0 < (threads := pool.num_threads or 0) < at_start:
                yield threads


@cache
def _blas_pools() -> list[tuple[Any, float]]:
    """Each with the size that the environment gave it, which is a setting for BLAS alone and no limit on us."""
    pools = []
    with suppress(AttributeError):  # before threadpoolctl 3
        for pool in sys.modules["threadpoolctl"].ThreadpoolController().select(user_api="blas").lib_controllers:
            settings = (os.environ.get(f"{name}_NUM_THREADS", "") for name in (pool.internal_api.upper(), "OMP"))
            pools.append((pool, next((int(text) for text in settings if text.isdecimal() and int(text)), math.inf)))
    return pools


@cache
def _cpu_quota() -> int | None:
    """In cores, rounded up. More threads than that would use it up early in each period, and then all be stopped."""
    quotas = []
    for version, group in control_groups("cpu"):
        with suppress(OSError, ValueError):  # no such group here, or its quota is "max"
            files = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            quota, period = map(int, " ".join(Path(group, file).read_text() for file in files).split())
            if quota > 0:
                quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)
