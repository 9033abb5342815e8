"""CuPy arrays on one CUDA device."""

import functools
import importlib
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, SupportsFloat

import numpy as np
from array_api_compat import is_cupy_array, is_torch_array

from .._types import Array, DType
from .base import Backend, BackendBroken, BackendUnavailable, scattered_inverse
from .host_memory import free_device_bytes

_INSTALL = 'pip install "cupy-cuda13x[ctk]>=14" (or cupy-cuda12x for a CUDA 12 driver)'
_PROVEN: set[int] = set()  # devices that have run a kernel
_DLPACK_CUDA = 2  # the device type
# CUDA's handles for its two default streams. 0 means either, by a setting of each library.
LEGACY_STREAM = 1
_PER_THREAD_STREAM = 2


def device_count() -> int:
    """At least 1: with no usable device this raises, saying why."""
    try:
        import cupy
    except Exception as error:
        if getattr(error, "name", None) == "cupy":
            raise BackendUnavailable(f"CuPy is not installed. Install it with: {_INSTALL}") from error
        raise BackendBroken(f"CuPy does not import ({_first_line(error)}). Install it with: {_INSTALL}") from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        cause = "none is visible"
    except RuntimeError as error:
        count = 0
        cause = _first_line(error)
    if count == 0:
        raise BackendBroken(
            f"CuPy finds no CUDA device ({cause}). Check the driver with nvidia-smi, and CUDA_VISIBLE_DEVICES; "
            f"the wheel must match the driver: {_INSTALL}"
        )
    return count


def _first_line(error: Exception) -> str:
    return next((line for line in str(error).splitlines() if line.strip(" =")), type(error).__name__)


def _references_to_memory(array: Array) -> int:
    return sys.getrefcount(array.data.mem) + sys.getrefcount(array.data)


@functools.cache
def _ownership() -> tuple[tuple[type, ...], int]:
    """The kinds of memory that no other library owns, and the references to one that a single array uses."""
    import cupy

    cuda = cupy.cuda
    lone = cupy.ndarray(0, np.float32, cuda.MemoryPointer(cuda.Memory(0), 0))
    return (cuda.memory.PooledMemory, cuda.Memory, cuda.ManagedMemory, cuda.MemoryAsync), _references_to_memory(lone)


class CupyBackend(Backend):
    library = "cupy"
    on_host = False

    def __init__(self, index: int) -> None:
        self.cupy = importlib.import_module("cupy")
        self._array = self.cupy.ndarray
        xp = importlib.import_module("array_api_compat.cupy")
        super().__init__(f"cupy:{index}" if index else "cupy", xp, self.cupy.cuda.Device(index))

    @classmethod
    def checked(cls, index: int | None) -> "CupyBackend":
        """The backend on this device, or on the current one."""
        count = device_count()
        if index is not None and index >= count:
            raise BackendUnavailable(f"backend 'cupy:{index}' does not exist: the CUDA devices are 0 to {count - 1}")
        cupy = importlib.import_module("cupy")
        backend = cls(cupy.cuda.Device().id if index is None else index)
        if backend.device.id not in _PROVEN:
            with backend.proving():
                cupy.arange(2).get()  # only a kernel that has been compiled and run shows that one can be
            _PROVEN.add(backend.device.id)
        return backend

    @contextmanager
    def proving(self) -> Iterator[None]:
        """Turns whatever goes wrong with a first kernel into its cause and its cure."""
        try:
            with self.activate():
                yield
        except MemoryError:
            raise
        except Exception as error:
            raise BackendBroken(f"CuPy cannot use the GPU ({_first_line(error)}). {self._cure()}") from error

    def _cure(self) -> str:
        with suppress(Exception):
            capability = int(self.device.compute_capability)
            compiler = self.cupy.cuda.nvrtc.getVersion()[0]
            if capability < 75 and compiler >= 13:
                return (
                    f"CUDA {compiler} needs compute capability 7.5, and this GPU has {capability / 10}. Uninstall "
                    'cupy-cuda13x, and run: pip install "cupy-cuda12x[ctk]>=14"'
                )
        return f"Try: {_INSTALL}"

    def require_raw_kernels(self) -> None:
        """The fused kernels need more of CuPy than its arrays do."""
        if self.cupy.cuda.runtime.is_hip:
            raise BackendUnavailable("the fused kernels are for CUDA, and this CuPy is for ROCm; use kernels='auto'")
        if int(self.cupy.__version__.partition(".")[0]) < 14:
            raise BackendBroken(f"the fused kernels need CuPy 14, not {self.cupy.__version__}. Upgrade: {_INSTALL}")

    @property
    def description(self) -> str:
        return f"a CuPy array on device {self.device.id}"

    def activate(self) -> AbstractContextManager[Any]:
        if self.cupy.cuda.driver.ctxGetCurrent() == 0:
            # Switching back to a device that this thread has never used would open a context there, of some 500 MiB.
            self.cupy.cuda.runtime.setDevice(self.device.id)
            return nullcontext()
        return self.cupy.cuda.Device(self.device.id)

    def synchronize(self) -> None:
        self.device.synchronize()

    def holds(self, value: Any) -> bool:
        # CuPy puts an array with no memory on whichever device was current.
        return isinstance(value, self._array) and (value.data.device_id == self.device.id or value.size == 0)

    def is_waiting_scalar(self, f: Any) -> bool:
        return type(f) is self._array and not f.ndim and f.dtype.kind == "f" and f.data.device_id == self.device.id

    def reaches(self, value: Any) -> bool:
        if is_torch_array(value):
            return value.is_cuda and value.device.index == self.device.id
        return self.holds(value) or (not is_cupy_array(value) and hasattr(value, "__cuda_array_interface__"))

    def take(self, array: Array) -> Array:
        if isinstance(array, np.ndarray):
            return self._from_host(array)
        if is_torch_array(array):
            array = array.detach().resolve_conj().resolve_neg()
        is_foreign = not isinstance(array, self._array) and hasattr(array, "__dlpack_device__")
        if is_foreign and array.__dlpack_device__() == (_DLPACK_CUDA, self.device.id):
            return self._after_its_owners_work(array)
        return self.cupy.asarray(array)

    def _from_host(self, array: Array) -> Array:
        """`cupy.asarray` would stage all of it in pinned memory, rounded up to a power of two, and keep that."""
        if 0 in array.strides and array.size:
            # A broadcast array crosses as the little data that it has.
            distinct = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
            return self.cupy.broadcast_to(self._from_host(distinct.copy()), array.shape)
        native = np.asarray(array, array.dtype.newbyteorder("="))
        on_device = self.cupy.empty(native.shape, native.dtype, "F" if np.isfortran(native) else "C")
        on_device.set(native)
        return on_device

    def _after_its_owners_work(self, array: Array) -> Array:
        """A view by DLPack, which makes our stream wait for the owner's. `cupy.asarray` of a tensor does not."""
        stream = self.cupy.cuda.get_current_stream().ptr
        # torch refuses the per-thread stream, but that one waits for the legacy stream by itself.
        return self.cupy.from_dlpack(array.__dlpack__(stream=stream if stream > _PER_THREAD_STREAM else LEGACY_STREAM))

    def take_sparse(self, matrix: Any) -> Any:
        sparse = importlib.import_module("cupyx.scipy.sparse")
        if sparse.issparse(matrix):
            if matrix.data.device.id == self.device.id:
                return matrix
            with matrix.data.device:
                matrix = matrix.get()
        if matrix.dtype.kind in "iu":  # cuSPARSE has no integer matrices
            matrix = matrix.astype(np.float64)
        # SciPy's sparse arrays multiply element by element, and its matrices do not.
        flavour = "array" if type(matrix).__name__.endswith("array") and hasattr(sparse, "csr_array") else "matrix"
        layout = "csc" if matrix.format == "csc" else "csr"
        matrix = matrix.asformat(layout)
        arrays = tuple(map(self.take, (matrix.data, matrix.indices, matrix.indptr)))
        return getattr(sparse, f"{layout}_{flavour}")(arrays, shape=matrix.shape)

    def to_numpy(self, array: Array) -> Array:
        with self.activate():
            return array.get()

    def sent_home(self, scalar: Any) -> SupportsFloat:
        if not self.holds(scalar):
            return scalar
        pinned = np.frombuffer(self.cupy.cuda.alloc_pinned_memory(scalar.itemsize), scalar.dtype, 1).reshape(())
        return scalar.get(out=pinned, blocking=False)

    def inverse_of(self, permutation: Array) -> Array:
        return scattered_inverse(self.xp, permutation)

    def free_bytes(self) -> int | None:
        pool = self.cupy.get_default_memory_pool()
        if self.cupy.cuda.get_allocator() != pool.malloc:
            return None  # managed memory or another library's pool may give more than the device reports
        runtime = self.cupy.cuda.runtime
        is_integrated = bool(runtime.deviceGetAttribute(runtime.cudaDevAttrIntegrated, self.device.id))
        free = free_device_bytes(runtime.memGetInfo()[0], is_integrated) + pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def flatten(self, array: Array, dtype: DType) -> Array:
        if array.dtype != dtype or not array._c_contiguous or array.data.ptr % array.itemsize:
            array = array.astype(dtype, order="C")
        # A new pointer and no base, so that `is_private` can count the users of the memory.
        return self._array(array.size, array.dtype, array.data + 0)

    def reshape(self, flat: Array, shape: tuple[int, ...]) -> Array:
        return flat if flat.shape == shape else flat.reshape(shape)

    def copy(self, array: Array, dtype: DType) -> Array:
        return array.astype(dtype, order="C").reshape(-1)

    def as_real(self, flat: Array) -> Array:
        return self.cupy.ndarray(2 * flat.size, flat.real.dtype, flat.data)

    def as_complex(self, flat: Array) -> Array:
        return self.cupy.ndarray(flat.size // 2, np.result_type(flat.dtype, np.complex64), flat.data)

    def is_private(self, flat: Array) -> bool:
        owners, lone = _ownership()
        return type(flat.data.mem) in owners and _references_to_memory(flat) <= lone
