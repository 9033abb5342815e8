"""A fused kernel set applied to another library's arrays, through zero-copy views."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.cupy import LEGACY_STREAM, CupyBackend
from .._types import Array
from .definition import VECTOR_KINDS, Box, Field, Pass
from .interface import FusedKernelSet, Kernels
from .pyramid.levels import Level, Plan, Pyramids
from .pyramid.waves import PyramidArrays, WaveKernel, WavePyramids

_MOST_VIEWS = 1024  # twice the rows of the longest memory. Only gradients that come at ever new addresses go beyond it


class ViewedKernels:
    name = "fused"

    def __init__(
        self,
        kernels: FusedKernelSet,
        view: Callable[[Array], Array],
        context: Callable[[], AbstractContextManager[Any]],
    ) -> None:
        self._kernels = kernels
        self._view = view
        self._context = context

    def bind(self, definition: Pass[..., Any], box: Box) -> Callable[..., Any]:
        view = self._view
        context = self._context
        with context():
            kernel = self._kernels.bind(
                definition, Box(*(view(part) if hasattr(part, "ndim") else part for part in box))
            )

        def viewed(field: Field, value: Any) -> Any:
            return view(value) if field.kind in VECTOR_KINDS and hasattr(value, "ndim") else value

        def run(*args: Any) -> Any:
            with context():
                *views, _ = definition.replaced((*args, Box()), viewed)
                if definition.carries_f and hasattr(args[0], "ndim"):
                    views[0] = view(args[0])
                outcome = kernel(*views)
            if not definition.writes:
                return outcome
            return definition.outcome_in_place(args, outcome[-1] if definition.totals else None)

        vars(run)["box"] = box  # the kernel holds only views of it, which need not keep its memory alive
        return run

    def pyramids(self, backend: Backend, plan: Plan, weights: Array) -> Pyramids:
        return WavePyramids(_ViewedWaves(self._kernels.waves(), self._view, self._context), backend, plan, weights)

    def close(self) -> None:
        self._kernels.close()


class _ViewedWaves(NamedTuple):
    kernel: WaveKernel
    view: Callable[[Array], Array]
    context: Callable[[], AbstractContextManager[Any]]

    def blocks(self, level: Level) -> int:
        with self.context():
            return self.kernel.blocks(level)

    def bind(self, waves: Sequence[Array], arrays: PyramidArrays, size: int) -> Callable[[], None]:
        with self.context():
            run_on_views = self.kernel.bind(waves, PyramidArrays(*map(self.view, arrays)), size)

        def run() -> None:
            with self.context():
                run_on_views()

        vars(run)["arrays"] = arrays  # as with the box
        return run


class _StreamHandle(NamedTuple):
    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer or LEGACY_STREAM  # which is what 0 means to torch, and perhaps not to CuPy


@contextmanager
def on_stream_of(backend: CupyBackend, current_stream: Callable[[], int]) -> Iterator[None]:
    """Queues CuPy's work on another library's stream, so that neither side need wait."""
    cuda = backend.cupy.cuda
    with backend.activate():
        # Leaving a `with stream:` block would go back to the last such block's stream, and undo a caller's `use()`.
        callers = cuda.get_current_stream()
        try:
            cuda.Stream.from_external(_StreamHandle(current_stream())).use()
            yield
        finally:
            callers.use()


def allocating_with(backend: CupyBackend, allocate: Callable[[int], tuple[int, Any]]) -> AbstractContextManager[Any]:
    """Gives CuPy's new arrays another library's memory. `allocate` returns the address of a block, and its owner."""
    cuda = backend.cupy.cuda

    def allocator(size: int) -> Any:
        address, owner = allocate(size)
        return cuda.MemoryPointer(cuda.UnownedMemory(address, size, owner, backend.device.id), 0)

    return cuda.using_allocator(allocator)


class _ViewsByPlace:
    """CuPy's views of another library's arrays. An export takes longer than a launch, so each is made only once.

    A view does not own its memory, or no gradient could ever be freed. It is handed out only for a living array
    at the same place. The passes run on the owner's stream, so a later use needs no ordering either.
    """

    def __init__(self, backend: CupyBackend, place_of: Callable[[Array], Hashable]) -> None:
        self._cupy = backend.cupy
        self._place_of = place_of
        self._views: dict[Hashable, Array] = {}

    def __call__(self, array: Array) -> Array:
        place = self._place_of(array)
        if place not in self._views:
            if len(self._views) >= _MOST_VIEWS:
                self._views.clear()
            self._views[place] = self._unowned(self._cupy.from_dlpack(array))
        return self._views[place]

    def _unowned(self, view: Array) -> Array:
        cuda = self._cupy.cuda
        memory = cuda.UnownedMemory(view.data.ptr, view.nbytes, None, view.device.id)
        return self._cupy.ndarray(view.shape, view.dtype, cuda.MemoryPointer(memory, 0), view.strides)


def cuda_view_kernels(
    backend: CupyBackend, size: int, real: str, current_stream: Callable[[], int], place_of: Callable[[Array], Hashable]
) -> Kernels:
    """The CUDA kernels on DLPack arrays. Two arrays have one place if their address, layout and dtype are the same."""
    from .cuda.kernels import CudaKernels

    on_stream = partial(on_stream_of, backend, current_stream)
    return Kernels(ViewedKernels(CudaKernels(size, real), _ViewsByPlace(backend, place_of), on_stream))
