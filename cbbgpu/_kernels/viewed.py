"""A fused kernel set applied to another library's arrays, through zero-copy views."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

from .._backends.cupy import CupyBackend
from .._types import Array
from .interface import Kernels, Pass


class ViewedKernels(Kernels):
    name = "fused"

    def __init__(
        self, kernels: Kernels, view: Callable[[Array], Array], context: Callable[[], AbstractContextManager[Any]]
    ) -> None:
        self._kernels, self._view, self._context = kernels, view, context

    def bind(self, definition: Pass) -> Callable[..., Any]:
        view, context = self._view, self._context
        with context():
            kernel = self._kernels.bind(definition)

        def run(*args: Any) -> Any:
            with context():
                outcome = kernel(*(view(value) if hasattr(value, "ndim") else value for value in args))
            if not definition.writes:
                return outcome
            totals = outcome[1] if definition.wants_totals else []
            return definition.outcome(None, definition.written(args), totals)

        return run

    def close(self) -> None:
        self._kernels.close()


class _StreamHandle(NamedTuple):
    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer or 1  # to CuPy, 0 may mean the per-thread stream; 1 is the legacy one, as torch's 0 is


def cuda_view_kernels(backend: CupyBackend, size: int, real: str, current_stream: Callable[[], int]) -> Kernels:
    """The CUDA kernels on DLPack arrays, queued on their own library's stream, so neither side need wait."""
    from .cuda.kernels import CudaKernels

    @contextmanager
    def on_stream() -> Iterator[None]:
        cuda = backend.cupy.cuda
        with backend.activate():
            # Leaving a `with stream:` block would go back to the last such block's stream, and undo a caller's `use()`.
            callers = cuda.get_current_stream()
            try:
                cuda.Stream.from_external(_StreamHandle(current_stream())).use()
                yield
            finally:
                callers.use()

    with on_stream():
        return ViewedKernels(CudaKernels(size, real), backend.cupy.from_dlpack, on_stream)
