"""Runs every case that is available, fits in memory and fits in the time budget."""

import datetime
import itertools
import sys
import time
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend, BackendUnavailable, choose_backend
from .._kernels import fused_from, fused_kernels
from .._types import Array
from .._vectors.layout import Layout
from .._vectors.memory import Demand
from ..problems._catalogue import CATALOGUE, require_fit
from . import batch, environment
from .record import Case, Key, LeftOut, Results
from .timing import SingleTask, Trial

_GUESSED_EVALUATIONS = 200  # until a smaller size of the problem has been solved


class Plan(NamedTuple):
    problems: list[str]
    sizes: list[int]
    dtypes: list[str]
    backends: list[str]
    kernels: list[str]
    method: str
    repeats: int
    budget: float


class _OverBudget(Exception):
    def __init__(self) -> None:
        super().__init__("it would overrun the time budget; raise --budget")


def sweep(plan: Plan) -> Results:
    from tqdm import tqdm

    runner = _Runner(plan)
    # Small before large, and fused before portable, so that a short budget loses the least.
    order = itertools.product(plan.sizes, plan.kernels, plan.problems, plan.dtypes, runner.backends)
    keys = [Key(problem, dtype, n, backend, kernels) for n, kernels, problem, dtype, backend in order]
    cases = []
    left_out = []
    with tqdm(keys, unit="case", leave=False, disable=not sys.stderr.isatty()) as bar:
        for key in bar:
            bar.set_description_str(f"{key.problem} {key.dtype} n={key.n:.0e} {key.backend} {key.kernels}")
            try:
                cases.append(runner.run(key))
            except (BackendUnavailable, MemoryError, _OverBudget) as error:
                left_out.append(LeftOut(**asdict(key), reason=str(error)))
    date = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    return Results(date, plan.method, environment.versions(), runner.hardware(), cases, left_out)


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
            # A GPU's time hardly grows with n at first, so only a CPU's can be foreseen from a smaller size.
            in_proportion = smaller and backend.on_host and smaller.n >= fused_from(backend)
            self._require_time(smaller.time * key.n / smaller.n if smaller and in_proportion else 0)
            trial = Trial(key, self._task(key, backend), backend)
            self._require_time(trial.warm_up() * (smaller.evaluations if smaller else _GUESSED_EVALUATIONS))
            group = key.problem, key.dtype, key.n
            case, sample = trial.measure(self._plan.repeats, self._references.get(group))
        self._references.setdefault(group, sample)
        self._smaller[series] = case
        return case

    def _require_room(self, key: Key, backend: Backend) -> None:
        if key.problem == batch.NAME:
            Demand(Layout(backend, np.broadcast_to(np.zeros((), key.dtype), key.n)), batch.VECTORS).require_room()
        else:
            require_fit(key.problem, key.n, key.dtype, backend, self._plan.method)

    def _task(self, key: Key, backend: Backend) -> SingleTask | batch.BatchTask:
        if key.problem == batch.NAME:
            return batch.BatchTask(key.n, key.dtype, backend, key.kernels)
        return SingleTask(CATALOGUE[key.problem].make(key.n, dtype=key.dtype), backend, key.kernels, self._plan.method)

    def _require_time(self, seconds_per_solve: float) -> None:
        if time.perf_counter() + (self._plan.repeats + 1) * seconds_per_solve > self._deadline:
            raise _OverBudget
