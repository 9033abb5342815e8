"""Which kernel set serves an array library."""

from contextlib import nullcontext

from .._backends import Backend, BackendUnavailable
from .._backends.cupy import CupyBackend
from .interface import Kernels
from .portable.kernels import PortableKernels
from .viewed import ViewedKernels, cuda_view_kernels

KERNEL_CHOICES = ("auto", "portable", "fused")


def choose_kernels(choice: str, backend: Backend, size: int, real: str) -> Kernels:
    """For vectors of `size` values of the dtype named `real`."""
    if choice == "fused" or (choice == "auto" and size >= fused_from(backend)):
        try:
            return fused_kernels(backend, size, real)
        except BackendUnavailable:
            if choice == "fused":
                raise
    return PortableKernels(backend, size, real)


def fused_from(backend: Backend) -> int:
    """The size from which "auto" fuses. On the CPU, a smaller solve is usually over before Numba has been imported."""
    return 1 << 15 if backend.on_host else 0


def fused_kernels(backend: Backend, size: int, real: str) -> Kernels:
    if backend.library == "numpy":
        return _cpu_kernels(size, real)
    if backend.library == "cupy":
        from .cuda.kernels import CudaKernels

        return CudaKernels(size, real)
    if backend.library == "torch":
        import torch

        if backend.on_host:
            return ViewedKernels(_cpu_kernels(size, real), torch.Tensor.numpy, nullcontext)
        if backend.device.type == "cuda" and not torch.version.hip:
            gpu = CupyBackend.checked(backend.device.index)
            return cuda_view_kernels(gpu, size, real, lambda: torch.cuda.current_stream(backend.device).cuda_stream)
    raise BackendUnavailable(f"there are no fused kernels for {backend.description}; use kernels='auto'")


def has_fused_kernels(backend: Backend) -> bool:
    try:
        fused_kernels(backend, 1, "float32")
    except BackendUnavailable:
        return False
    return True


def _cpu_kernels(size: int, real: str) -> Kernels:
    try:
        from .cpu.kernels import CpuKernels
    except ImportError as error:
        raise BackendUnavailable(
            f"the fused CPU kernels need Numba ({error}). Install it with: pip install numba"
        ) from error
    return CpuKernels(size, real)
