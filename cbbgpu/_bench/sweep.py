"""Runs every case that is available, fits in memory and fits in the time budget."""

import datetime
import itertools
import sys
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend, BackendUnavailable, choose_backend
from .._kernels import fused_from, fused_kernels
from .._metric.grid import Grid
from .._types import Array
from .._vectors.layout import Layout
from .._vectors.memory import Demand
from ..problems._catalogue import CATALOGUE, require_fit
from . import batch, environment
from .record import Case, Key, LeftOut, Results
from .timing import SingleTask, Trial

_GUESSED_EVALUATIONS = 200  # until a smaller size of the problem has been solved
_UNTIMED_SOLVES = 2  # the warm-up, and the one that parts the objective's time from the solver's
FAILED = "it failed: "  # how the reason begins, for a case that met an error


class Plan(NamedTuple):
    problems: list[str]
    sizes: list[int]
    dtypes: list[str]
    backends: list[str]
    kernels: list[str]
    method: str
    repeats: int
    budget: float
    grid: bool = False


class _OverBudget(Exception):
    def __init__(self) -> None:
        super().__init__("it would overrun the time budget; raise --budget")


def sweep(plan: Plan) -> Iterator[Results]:
    """Yields the results so far after each case. An error in one case is its reason for being left out."""
    from tqdm import tqdm

    runner = _Runner(plan)
    date = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    method = plan.method + " with Grid" * plan.grid
    results = Results(date, method, environment.versions(), runner.hardware(), [], [])
    count = len(plan.kernels) * len(plan.sizes) * len(plan.problems) * len(plan.dtypes) * len(runner.backends)
    with tqdm(_in_order(plan, runner), total=count, unit="case", leave=False, disable=not sys.stderr.isatty()) as bar:
        for key in bar:
            bar.set_description_str(f"{key.problem} {key.dtype} n={key.n:.0e} {key.backend} {key.kernels}")
            try:
                results.cases.append(runner.run(key))
            except (BackendUnavailable, MemoryError, _OverBudget) as error:
                results.left_out.append(LeftOut(**asdict(key), reason=str(error)))
            except Exception as error:
                cause = " ".join(str(error).split())
                results.left_out.append(LeftOut(**asdict(key), reason=f"{FAILED}{type(error).__name__}: {cause}"))
            yield results


def _in_order(plan: Plan, runner: "_Runner") -> Iterator[Key]:
    """So that a short budget loses the least: fused before portable, and small before large on both devices.

    A CPU case that would leave too little time for the GPU's larger ones waits until after them.
    """
    for kernels in sorted(plan.kernels, key=lambda name: name != "fused"):
        cases = itertools.product(plan.sizes, plan.problems, plan.dtypes, runner.backends)
        waiting = deque(Key(problem, dtype, n, backend, kernels) for n, problem, dtype, backend in cases)
        while waiting:
            key = waiting.popleft()
            if not runner.is_on_a_gpu(key) and runner.would_crowd_out(key, sum(map(runner.is_on_a_gpu, waiting))):
                waiting.append(key)
            else:
                yield key


class _Runner:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._deadline = time.perf_counter() + plan.budget
        self.backends: dict[str, Backend | BackendUnavailable] = {}
        for name in plan.backends:
            try:
                backend = choose_backend(name, None)
                self.backends[backend.name] = backend
            except BackendUnavailable as error:
                self.backends[name] = error
        self._smaller: dict[Key, Case] = {}
        self._references: dict[tuple[str, str, int], Array] = {}

    def hardware(self) -> dict[str, Any]:
        try:
            threads = environment.cpu_threads()
        except BackendUnavailable:
            threads = 1
        usable = [backend for backend in self.backends.values() if isinstance(backend, Backend)]
        gpus = [environment.gpu(backend.device.id) for backend in usable if not backend.on_host]
        return {"cpu": {**environment.cpu(), "threads": threads}, "gpus": gpus}

    def is_on_a_gpu(self, key: Key) -> bool:
        backend = self.backends[key.backend]
        return isinstance(backend, Backend) and not backend.on_host

    def would_crowd_out(self, key: Key, others: int) -> bool:
        """Whether it would take more than its share of the time that it and so many others have left."""
        return others > 0 and not self._has_time((others + 1) * self._foreseen_seconds(key))

    def run(self, key: Key) -> Case:
        backend = self.backends[key.backend]
        series = replace(key, n=0)
        if isinstance(backend, BackendUnavailable):
            raise backend
        smaller = self._smaller.get(series)
        with backend.activate():
            if key.kernels == "fused":
                fused_kernels(backend, 1, key.dtype)
            self._require_room(key, backend)
            self._require_time(self._foreseen_seconds(key))
            trial = Trial(key, self._task(key, backend), backend)
            self._require_time(trial.estimate() * (smaller.evaluations if smaller else _GUESSED_EVALUATIONS))
            group = key.problem, key.dtype, key.n
            case, sample = trial.measure(self._plan.repeats, self._references.get(group))
        self._references.setdefault(group, sample)
        self._smaller[series] = case
        return case

    def _foreseen_seconds(self, key: Key) -> float:
        """Of one solve, or 0. A GPU's time hardly grows with n at first, so only a CPU's can be foreseen."""
        backend = self.backends[key.backend]
        smaller = self._smaller.get(replace(key, n=0))
        if smaller and isinstance(backend, Backend) and backend.on_host and smaller.n >= fused_from(backend):
            return smaller.time * key.n / smaller.n
        return 0.0

    def _require_room(self, key: Key, backend: Backend) -> None:
        if key.problem == batch.NAME:
            Demand(Layout(backend, np.broadcast_to(np.zeros((), key.dtype), key.n)), batch.VECTORS).require_room()
        else:
            require_fit(key.problem, key.n, key.dtype, backend, self._plan.method, self._plan.grid)

    def _task(self, key: Key, backend: Backend) -> SingleTask | batch.BatchTask:
        if key.problem == batch.NAME:
            return batch.BatchTask(key.n, key.dtype, backend, key.kernels)
        problem = CATALOGUE[key.problem].make(key.n, dtype=key.dtype)
        return SingleTask(problem, backend, key.kernels, self._plan.method, Grid() if self._plan.grid else None)

    def _require_time(self, seconds_per_solve: float) -> None:
        if not self._has_time(seconds_per_solve):
            raise _OverBudget

    def _has_time(self, seconds_per_solve: float) -> bool:
        return time.perf_counter() + (self._plan.repeats + _UNTIMED_SOLVES) * seconds_per_solve <= self._deadline
