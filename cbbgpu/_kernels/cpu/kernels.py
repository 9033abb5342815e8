"""Runs a compiled pass on all threads."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np

from ..._backends import Backend
from ..._backends.host_memory import last_level_cache_bytes
from ..._types import Array
from ..definition import Box, Field, Kind, Pass
from ..pyramid.levels import Plan, Pyramids
from ..pyramid.waves import WaveKernel, WavePyramids
from . import conjugate, gradient, operators, pairs, probes, proximal
from .openmp import Team, spinning_team
from .pyramid import CpuWaves
from .threads import CREW, Job
from .tiles import join_blocks

_PASSES = vars(gradient) | vars(conjugate) | vars(pairs) | vars(probes) | vars(proximal) | vars(operators)
# A trial point of this many bytes would not stay in cache for the objective, so it is written straight to memory.
STREAMING_FROM = 0.75 * (last_level_cache_bytes() or 32 << 20)
# Of each pass, by the form of its arguments. `numba.typeof` would take a tenth of the time of a small solve.
_MACHINE_CODE: dict[object, Callable[..., None]] = {}


class CpuKernels:
    name = "fused"

    def __init__(self, size: int, real: str) -> None:
        self.size = size
        self.real = np.dtype(real)
        self.team: Team | None = None
        self._evaluations = 0
        self._next_look = 1

    def bind(self, definition: Pass[..., Any], box: Box) -> Callable[..., Any]:
        return _BoundPass(self, definition, box).run

    def pyramids(self, backend: Backend, plan: Plan, weights: Array) -> Pyramids:
        return WavePyramids(self.waves(), backend, plan, weights)

    def waves(self) -> WaveKernel:
        return CpuWaves(lambda: self.team)

    def close(self) -> None:
        CREW.dismiss()

    def look_for_a_team(self) -> None:
        """After evaluations 1, 4, 16 and so on, since a look takes as long as a small pass."""
        self._evaluations += 1
        if self.team is None and self._evaluations == self._next_look:
            self.team = spinning_team()
            self._next_look = 4 * self._next_look


class _BoundPass:
    def __init__(self, kernels: CpuKernels, definition: Pass[..., Any], box: Box) -> None:
        self._kernels = kernels
        self._definition = definition
        self._box = (box,)
        self._kernel: Callable[..., None] | None = None

    def run(self, *args: Any) -> Any:
        definition = self._definition
        args = args + self._box
        kernel = self._kernel or self._compile(args)
        job = self._job
        if self._packing:
            job.totals.fill(0.0)
        if job.threads == 1 and not self._may_stream:
            kernel(job.work[0], *self._pick(args))
        else:
            if definition.carries_f and job.threads > 1:
                self._kernels.look_for_a_team()
            streams = self._may_stream and definition.writes[-1].of(args).ctypes.data % 16 == 0
            job.run(kernel, self._pick(args), streams, self._kernels.team)
        totals = None
        if self._packing and definition.wants_totals:
            if job.blocks > 1:
                join_blocks(job.totals, self._packing.sums)
            totals = self._packing.unpack(self._first_row, args[0] if definition.carries_f else None)
        return definition.outcome_in_place(args, totals) if definition.writes else totals

    def _compile(self, args: Sequence[Any]) -> Callable[..., None]:
        """The machine code for these types. Numba's dispatcher would work them out at each call, for longer than a
        small pass takes."""
        definition = self._definition
        kernels = self._kernels
        dispatcher = _PASSES[self._definition.name]
        self._pick = definition.picker(dispatcher.py_func)
        self._packing = definition.packing(args)
        self._job = Job(kernels.size, self._packing.size if self._packing else 0)
        self._first_row = self._job.totals[0]
        self._may_stream = not self._packing and kernels.size * kernels.real.itemsize >= STREAMING_FROM

        def typical(field: Field, value: Any) -> Any:
            if field.kind is Kind.REAL or isinstance(value, float):
                return kernels.real.type(0)
            # A read-only vector is read as any other, so it needs no code of its own.
            return np.empty((0,) * value.ndim, value.dtype) if isinstance(value, np.ndarray) else value

        examples = self._job.work[0], *self._pick(definition.replaced(args, typical))
        key = dispatcher, _form(examples)
        if key not in _MACHINE_CODE:
            _MACHINE_CODE[key] = dispatcher.compile(tuple(map(numba.typeof, examples)))
        self._kernel = _MACHINE_CODE[key]
        return self._kernel


def _form(value: Any) -> object:
    """All that decides its type in Numba, given that an array is contiguous and writable."""
    if isinstance(value, tuple):
        return type(value), *map(_form, value)
    return (value.dtype, value.ndim) if isinstance(value, np.ndarray) else type(value)
