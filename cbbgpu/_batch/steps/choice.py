"""Which kernel set serves a batch, and on whose arrays."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

from ..._backends import Backend
from ..._backends.cupy import CupyBackend
from ..._kernels import fused_kernels, has_fused_kernels
from ..._kernels.viewed import on_stream_of
from ..._types import Array
from ..rule.row import Budget, Row, Settings
from ..start import Start
from .arrays import ArraySteps, first_state, step
from .interface import Answers, Steps

MakeSteps = Callable[[Start, int, Budget, Settings], Steps]


def choose_steps(choice: str, backend: Backend, real: str) -> tuple[str, MakeSteps]:
    """The name of the set, and its maker. The array step takes hundreds of operations, so "auto" fuses at any size."""
    if choice == "fused":
        fused_kernels(backend, 1, real)  # which raises, and says why, if they cannot be had
    elif choice == "portable" or not has_fused_kernels(backend, real):
        return "portable", partial(_array_steps, backend)
    if backend.on_host:
        from .cpu import CpuSteps as FusedSteps
    else:
        from .cuda import CudaSteps as FusedSteps  # type: ignore[assignment]
    return "fused", partial(
        _ViewedSteps, _views_of_torch(backend), FusedSteps
    ) if backend.library == "torch" else FusedSteps


def _array_steps(backend: Backend, at: Start, pairs: int, budget: Budget, settings: Settings) -> Steps:
    take_step: Callable[..., Any] = partial(step, backend.xp)
    if backend.library == "jax":
        from .traced import jitted_step as take_step
    return ArraySteps(
        backend.xp, first_state(backend.xp, at, pairs), partial(take_step, budget=budget, settings=settings)
    )


class _Views(NamedTuple):
    """Between another library's arrays and those of a fused set, with no copy."""

    inward: Callable[[Array], Array]
    outward: Callable[[Array], Array]
    context: Callable[[], AbstractContextManager[Any]]


def _views_of_torch(backend: Backend) -> _Views:
    import torch

    if backend.on_host:
        return _Views(torch.Tensor.numpy, torch.from_numpy, nullcontext)
    gpu = CupyBackend(backend.device.index)
    on_stream = partial(on_stream_of, gpu, lambda: torch.cuda.current_stream(backend.device).cuda_stream)
    return _Views(gpu.cupy.from_dlpack, torch.from_dlpack, on_stream)


class _ViewedSteps:
    def __init__(
        self, views: _Views, make: MakeSteps, at: Start, pairs: int, budget: Budget, settings: Settings
    ) -> None:
        self._inward, self._outward, self._context = views
        with self._context():
            row = Row(*(self._inward(getattr(at.row, field.name)) for field in fields(Row)))
            self._steps = make(Start(row, *map(self._inward, at[1:])), pairs, budget, settings)

    @property
    def z(self) -> Array:
        with self._context():
            return self._outward(self._steps.z)

    def advance(self, f: Array, g: Array) -> None:
        with self._context():
            self._steps.advance(self._inward(f), self._inward(g))

    def count_ended(self) -> int:
        with self._context():
            return self._steps.count_ended()

    def status(self) -> Array:
        with self._context():
            return self._outward(self._steps.status())

    def answers(self, rows: Array) -> Answers:
        with self._context():
            return Answers._make(map(self._outward, self._steps.answers(self._inward(rows))))

    def keep(self, rows: Array) -> None:
        with self._context():
            self._steps.keep(self._inward(rows))
