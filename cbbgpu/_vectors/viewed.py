"""A fused kernel set applied to another library's arrays, through zero-copy views."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

from .._backends.cupy import CupyBackend
from .._types import Array, DType
from .kernels import Box, Kernels


class ViewedKernels:
    name = "fused"

    def __init__(
        self, kernels: Kernels, view: Callable[[Array], Array], context: Callable[[], AbstractContextManager[Any]]
    ) -> None:
        self._kernels, self._view_array, self._context = kernels, view, context

    def step(self, x: Array, g: Array, step: float, out: Array) -> Array:
        self._call(self._kernels.step, x, g, step, out)
        return out

    def step_box(self, x: Array, g: Array, step: float, t: float, box: Box, out: Array) -> Array:
        self._call(self._kernels.step_box, x, g, step, t, box, out)
        return out

    def measure(self, *args: Any) -> Sequence[float]:
        return self._call(self._kernels.measure, *args)

    def measure_box(self, *args: Any) -> Sequence[float]:
        return self._call(self._kernels.measure_box, *args)

    def measure_scaled(self, *args: Any) -> Sequence[float]:
        return self._call(self._kernels.measure_scaled, *args)

    def products(self, *args: Any) -> Sequence[float]:
        return self._call(self._kernels.products, *args)

    def _call(self, kernel: Callable[..., Any], *args: Any) -> Any:
        with self._context():
            return kernel(*map(self._view, args))

    def _view(self, value: Any) -> Any:
        if isinstance(value, Box):
            return Box(*map(self._view, value))
        return value if value is None or isinstance(value, float) else self._view_array(value)


class _StreamHandle(NamedTuple):
    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer


def cuda_view_kernels(backend: CupyBackend, size: int, dtype: DType, current_stream: Callable[[], int]) -> Kernels:
    """The CUDA kernels on DLPack arrays, queued on their own library's stream, so neither side need wait."""

    @contextmanager
    def on_stream() -> Iterator[None]:
        with backend.activate(), backend.cupy.cuda.Stream.from_external(_StreamHandle(current_stream())):
            yield

    with on_stream():
        return ViewedKernels(backend.fused_kernels(size, dtype), backend.cupy.from_dlpack, on_stream)
