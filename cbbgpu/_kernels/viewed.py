"""A fused kernel set applied to another library's arrays, through zero-copy views."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NamedTuple

from .._backends.cupy import CupyBackend
from .._types import Array
from .definition import VECTOR_KINDS, Box, Field, Pass
from .interface import Kernels, KernelSet


class ViewedKernels:
    name = "fused"

    def __init__(
        self, kernels: KernelSet, view: Callable[[Array], Array], context: Callable[[], AbstractContextManager[Any]]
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

        return run

    def close(self) -> None:
        self._kernels.close()


class _StreamHandle(NamedTuple):
    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer or 1  # to CuPy, 0 may mean the per-thread stream; 1 is the legacy one, as torch's 0 is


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


def cuda_view_kernels(backend: CupyBackend, size: int, real: str, current_stream: Callable[[], int]) -> Kernels:
    """The CUDA kernels on DLPack arrays."""
    from .cuda.kernels import CudaKernels

    on_stream = partial(on_stream_of, backend, current_stream)
    return Kernels(ViewedKernels(CudaKernels(size, real), backend.cupy.from_dlpack, on_stream))
