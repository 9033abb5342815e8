"""Which kernel set serves a batch, and on whose arrays."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

from ..._backends import Backend
from ..._backends.cupy import CupyBackend
from ..._kernels import takes_fused_kernels
from ..._kernels.viewed import allocating_with, on_stream_of
from ..._types import Array
from .arrays import ArraySteps, step
from .interface import Answers, Given, Plan, Steps

MakeSteps = Callable[[Given, Plan], Steps]


def choose_steps(choice: str, backend: Backend, real: str) -> tuple[str, MakeSteps]:
    """The name of the set, and its maker. The array step takes hundreds of operations, so "auto" fuses at any size."""
    if not takes_fused_kernels(choice, backend, real):
        return "portable", _array_steps(backend)
    if backend.on_host:
        from .cpu import CpuSteps as FusedSteps
    else:
        from .cuda import CudaSteps as FusedSteps  # type: ignore[assignment]
    if backend.library == "torch":
        return "fused", partial(_ViewedSteps, _views_of_torch(backend), FusedSteps)
    return "fused", FusedSteps


def _array_steps(backend: Backend) -> MakeSteps:
    take_step: Callable[..., Any] = partial(step, backend.xp)
    if backend.library == "jax":
        from .traced import jitted_step as take_step
    return partial(ArraySteps, backend, take_step)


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

    def allocate(size: int) -> tuple[int, Any]:
        block = torch.empty(size, dtype=torch.uint8, device=backend.device)
        return block.data_ptr(), block

    @contextmanager
    def as_torch() -> Iterator[None]:
        """The state takes torch's memory, since the blocks that torch has cached were counted as free."""
        with (
            on_stream_of(gpu, lambda: torch.cuda.current_stream(backend.device).cuda_stream),
            allocating_with(gpu, allocate),
        ):
            yield

    return _Views(gpu.cupy.from_dlpack, torch.from_dlpack, as_torch)


class _ViewedSteps:
    def __init__(self, views: _Views, make: MakeSteps, given: Given, plan: Plan) -> None:
        self._inward, self._outward, self._context = views
        with self._context():
            self._steps = make(Given._make(map(self._inward, given)), plan)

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

    def drop_ended(self, left: int) -> Array:
        with self._context():
            return self._outward(self._steps.drop_ended(left))

    def answers(self) -> Answers:
        with self._context():
            return Answers._make(map(self._outward, self._steps.answers()))
