"""NumPy arrays."""

import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat.numpy
import numpy as np

from .._types import Array, DType
from .base import WROTE_INTO_X, Backend, scattered_inverse
from .host_memory import free_host_bytes

_READ_ONLY = (
    "x is therefore read-only, which compiled code may refuse even if it never writes. Pass it x.copy(), or declare "
    "the argument read-only: readonly=True in a Numba signature, const in Cython, x.ctypes.data_as for ctypes."
)


def _references_to_base(view: Array) -> int:
    return sys.getrefcount(view.base)


_SOLE_REFERENCE = _references_to_base(np.empty(1)[:])


class NumpyBackend(Backend):
    library = "numpy"

    def __init__(self) -> None:
        super().__init__("numpy", array_api_compat.numpy, "cpu")

    @property
    def description(self) -> str:
        return "a NumPy array on the CPU"

    def holds(self, value: Any) -> bool:
        return isinstance(value, np.ndarray)

    def take(self, array: Array) -> Array:
        return np.asarray(array)

    def take_sparse(self, matrix: Any) -> Any:
        return matrix.get() if type(matrix).__module__.startswith("cupyx") else matrix

    def to_numpy(self, array: Array) -> Array:
        return np.asarray(array)

    def sup_norm(self, flat: Array) -> Array:
        sizes = np.abs(flat)
        return sizes[sizes.argmax()]  # it keeps NaN, and on a small vector takes a third of the time of max

    def inverse_of(self, permutation: Array) -> Array:
        return scattered_inverse(self.xp, permutation)

    def free_bytes(self) -> int | None:
        return free_host_bytes()

    def flatten(self, array: Array, dtype: DType) -> Array:
        flat = np.asarray(array, dtype, order="C").reshape(-1)
        return flat if flat.flags.aligned else flat.copy()[:]

    def reshape(self, flat: Array, shape: tuple[int, ...]) -> Array:
        return flat.reshape(shape)

    def copy(self, array: Array, dtype: DType) -> Array:
        return np.array(array, dtype, order="C").reshape(-1)

    def as_real(self, flat: Array) -> Array:
        return flat.view(flat.real.dtype)

    def as_complex(self, flat: Array) -> Array:
        return flat.view(np.result_type(flat.dtype, np.complex64))

    def is_private(self, flat: Array) -> bool:
        # Every view refers to the array that owns the memory, so a lone reference means that no other view exists.
        if not flat.flags.writeable:
            return False
        while flat.base is not None:
            if _references_to_base(flat) > _SOLE_REFERENCE:
                return False
            if not isinstance(flat.base, np.ndarray):
                return _is_new_from_numba(flat.base)
            flat = flat.base
        return flat.flags.owndata

    def lend(self, function: Callable[..., Any], array: Array, args: Sequence[Any]) -> Any:
        loan = array.view()
        loan.setflags(write=False)
        try:
            return function(loan, *args)
        except Exception as error:
            if re.search("read-?only|write?able", str(error), re.IGNORECASE):
                error.add_note(f"{WROTE_INTO_X} {_READ_ONLY}")
            raise


def _is_new_from_numba(owner: Any) -> bool:
    """Numba's handle has a size if it allocated the memory, and none if it wraps an array passed in."""
    return type(owner).__name__ == "_MemInfo" and owner.refcount == 1 and memoryview(owner).nbytes > 0
