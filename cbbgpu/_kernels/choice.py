"""Which kernel set serves an array library."""

import warnings
from contextlib import nullcontext
from functools import cache

import numpy as np

from .._backends import Backend, BackendBroken, BackendUnavailable
from .._backends.cupy import CupyBackend
from .interface import FusedKernelSet, Kernels
from .portable.kernels import NUMPY_CHUNK, PortableKernels
from .viewed import ViewedKernels, cuda_view_kernels

KERNEL_CHOICES = ("auto", "portable", "fused")
_FALLING_BACK = (
    'cbbgpu cannot use its CUDA kernels, and takes the portable ones, which are slower (kernels="portable" does so '
    "without this warning)."
)


def choose_kernels(choice: str, backend: Backend, size: int, real: str) -> Kernels:
    """For vectors of `size` values of the dtype named `real`."""
    is_worth_it = choice == "fused" or size >= fused_from(backend)
    if is_worth_it and takes_fused_kernels(choice, backend, real):
        return fused_kernels(backend, size, real)
    if backend.library == "jax" and size:
        from .portable.jitted import JittedKernels

        return Kernels(JittedKernels(backend, real))
    return Kernels(PortableKernels(backend, size, real))


def takes_fused_kernels(choice: str, backend: Backend, real: str) -> bool:
    """If they cannot be had, "fused" raises the reason. "auto" warns of it, unless they are merely not installed."""
    if choice == "portable":
        return False
    try:
        fused_kernels(backend, 1, real)
    except BackendUnavailable as error:
        if choice == "fused":
            raise
        if isinstance(error, BackendBroken):
            warnings.warn(f"{_FALLING_BACK} {error}", RuntimeWarning, stacklevel=2)
        return False
    return True


def fused_from(backend: Backend) -> int:
    """The size from which "auto" fuses.

    On the CPU, the portable passes take three times as long once they need a second chunk. Below that, it takes
    thousands of evaluations to repay the loading of Numba. `benchmarks/speed/fusing.py` measures both.
    """
    return NUMPY_CHUNK + 1 if backend.on_host else 0


def fused_kernels(backend: Backend, size: int, real: str) -> Kernels:
    if backend.library == "numpy":
        return Kernels(_cpu_kernels(size, real))
    if isinstance(backend, CupyBackend):
        _prove_cuda(backend.device.id, real)
        from .cuda.kernels import CudaKernels

        return Kernels(CudaKernels(size, real))
    if backend.library == "torch":
        import torch

        if backend.on_host:
            return Kernels(ViewedKernels(_cpu_kernels(size, real), torch.Tensor.numpy, nullcontext))
        if backend.device.type == "cuda" and not torch.version.hip:
            _prove_cuda(backend.device.index, real)
            return cuda_view_kernels(
                CupyBackend(backend.device.index),
                size,
                real,
                current_stream=lambda: torch.cuda.current_stream(backend.device).cuda_stream,
                place_of=lambda tensor: (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype),
            )
    raise BackendUnavailable(f"there are no fused kernels for {backend.description}; use kernels='auto'")


def has_fused_kernels(backend: Backend, real: str = "float64") -> bool:
    try:
        fused_kernels(backend, 1, real)
    except BackendUnavailable:
        return False
    return True


@cache
def _prove_cuda(index: int, real: str) -> None:
    """Compiles and runs a pass that every solve needs, so that "auto" can still fall back if that fails."""
    backend = CupyBackend.checked(index)
    backend.require_raw_kernels()
    with backend.proving():
        from .cuda.kernels import CudaKernels

        one = backend.xp.ones(1, dtype=real)
        Kernels(CudaKernels(1, real)).products(one, one)


def _cpu_kernels(size: int, real: str) -> FusedKernelSet:
    _prove_cpu(real)
    from .cpu.kernels import CpuKernels

    return CpuKernels(size, real)


@cache
def _prove_cpu(real: str) -> None:
    try:
        import numba

        if numba.config.DISABLE_JIT:
            raise BackendUnavailable("the fused CPU kernels must be compiled: unset NUMBA_DISABLE_JIT")
        from .cpu.kernels import CpuKernels

        Kernels(CpuKernels(1, real)).products(*np.ones((2, 1), real))
    except (BackendUnavailable, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise BackendUnavailable(
            f"the fused CPU kernels need Numba ({cause}). Install it with: pip install numba"
        ) from error
