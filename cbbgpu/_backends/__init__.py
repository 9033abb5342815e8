"""Backend selection: which array library and device a solve runs on."""

import re
import sys
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device, is_cupy_array, is_jax_array, is_numpy_array, is_torch_array

from .._types import Array
from .base import (
    Backend,
    BackendBroken,
    BackendUnavailable,
    computed,
    is_array,
    is_dtensor,
    is_lazy,
    is_masked,
    is_traced,
    refuse_mask,
    refuse_traced,
)
from .cupy import CupyBackend
from .numpy import NumpyBackend

__all__ = [
    "Backend",
    "BackendBroken",
    "BackendUnavailable",
    "backend_of",
    "choose_backend",
    "computed",
    "describe",
    "is_array",
    "is_dtensor",
    "is_lazy",
    "is_sharded",
    "is_sparse",
    "is_traced",
    "move",
    "place",
    "refuse_mask",
    "refuse_traced",
    "to_numpy",
]

_SINGLE = {np.dtype(np.float64): np.float32, np.dtype(np.complex128): np.complex64}


def backend_of(array: Any) -> Backend:
    """Where an array lives. Lists, scalars and other array-likes count as NumPy's."""
    if is_numpy_array(array) or not is_array(array):
        return NumpyBackend()
    if is_cupy_array(array):
        return CupyBackend(array.device.id)
    if is_torch_array(array):
        from .torch import TorchBackend

        return TorchBackend(array.device)
    if is_sharded(array):
        from .jax_sharded import ShardedBackend

        return ShardedBackend(array)
    if is_jax_array(array):
        from .jax import JaxBackend

        return JaxBackend(array)
    xp = array_namespace(array)
    if not (hasattr(xp, "__array_namespace_info__") and hasattr(array, "device")):
        raise TypeError(
            f"arrays of {xp.__name__} are not supported, since they do not follow the array API standard of 2023 or "
            "later. Convert x0, f and the gradient to NumPy's, as with np.array."
        )
    return Backend(xp.__name__, xp, device(array))


def is_sharded(value: Any) -> bool:
    """Whether JAX has it on several devices, as an array or in pieces."""
    if is_jax_array(value):
        return not is_traced(value) and len(value.devices()) > 1
    return isinstance(value, getattr(sys.modules.get(f"{__name__}.jax_sharded"), "Pieces", ()))


def choose_backend(name: Any, x0: Any, args: Any = ()) -> Backend:
    home = backend_of(x0)
    if name is None:
        return home
    match = re.fullmatch(r"numpy|auto|cupy(?::([0-9]{1,6}))?", name.lower()) if isinstance(name, str) else None
    if match is None:
        raise ValueError(f"backend must be None, 'numpy', 'cupy', 'cupy:<device number>' or 'auto'; got {name!r}")
    if match[0] == "numpy":
        return NumpyBackend()
    if match[0] == "auto":
        # An objective written for another library, or for masked arrays, would not run on CuPy.
        if not isinstance(home, NumpyBackend) or _holds_mask(args, set()):
            return home
        try:
            return CupyBackend.checked(None)
        except BackendUnavailable:
            return home
    if match[1] is None and isinstance(home, CupyBackend):
        return home
    return CupyBackend.checked(None if match[1] is None else int(match[1]))


def _holds_mask(value: Any, seen: set[int]) -> bool:
    if not isinstance(value, tuple | list | dict) or id(value) in seen:
        return is_masked(value)
    seen.add(id(value))
    return any(_holds_mask(item, seen) for item in (value.values() if isinstance(value, dict) else value))


def to_numpy(array: Array) -> Array:
    if "jax" in sys.modules and isinstance(array, sys.modules["jax"].Array):  # which may be on several devices
        refuse_traced(array)
        return np.asarray(array)
    return backend_of(array).to_numpy(array)


def describe(value: Any) -> str:
    return backend_of(value).description if is_array(value) else f"a {type(value).__name__}"


def is_sparse(value: Any) -> bool:
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(value) for module in modules)


def move(value: Any, backend: Backend, moved: dict[int, Any] | None = None) -> Any:
    """`value` with its numeric arrays and sparse matrices on `backend`, looking inside tuples, lists and dicts."""
    moved = {} if moved is None else moved
    if id(value) not in moved:
        moved[id(value)] = value  # a container that holds itself ends here
        moved[id(value)] = _move(value, backend, moved)
    return moved[id(value)]


def _move(value: Any, backend: Backend, moved: dict[int, Any]) -> Any:
    if is_array(value):
        if is_numpy_array(value) and value.dtype.kind not in "biufc":
            return value
        if backend.holds(value):
            return value
        refuse_mask(f"an array in args, which has to move to {backend.name},", value)
        return place(value, backend)
    if is_sparse(value):
        return backend.take_sparse(value)
    named_tuple = isinstance(value, tuple) and hasattr(value, "_make")
    if type(value) not in (tuple, list, dict) and not named_tuple:
        return value
    old = list(value.values() if isinstance(value, dict) else value)
    new = [move(item, backend, moved) for item in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return value  # the objective may be appending to it
    if isinstance(value, dict):
        return dict(zip(value, new, strict=True))
    return value._make(new) if named_tuple else type(value)(new)


def place(array: Any, backend: Backend) -> Array:
    """One array or array-like on `backend`, through the host unless the library has a shorter way."""
    if backend.reaches(array):
        return backend.take(array)
    host = to_numpy(array)
    if host.dtype in _SINGLE and backend.library != "numpy" and backend.widest_float == backend.xp.float32:
        host = host.astype(_SINGLE[host.dtype])  # the device has no double precision
    return backend.take(host)
