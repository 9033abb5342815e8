"""What the problems have in common."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device, is_cupy_array

from .. import _checks
from .._backends.base import widest_float
from .._backends.cupy import CupyBackend
from .._backends.numpy import NumpyBackend
from .._kernels import fused_from, has_fused_kernels
from .._types import Array, DType

_REALS = {np.dtype(name): name for name in ("float32", "float64")}
_STENCILS = {"pde": (2,), "denoise": (2, 3)}  # the dimensions that each takes


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An objective with its data as NumPy arrays, ready for `minimize` on any backend.

    `fun(x, *args)` returns (f, g), for `jac=True`. `solution` is the minimiser, where it has a closed form.
    """

    name: str
    fun: Callable[..., tuple[Array, Array]]
    x0: Array
    args: tuple[Any, ...] = ()
    solution: Array = None

    def __repr__(self) -> str:
        return f"Problem {self.name!r}, {self.x0.dtype} of shape {self.x0.shape}"

    def inplace(self, x: Array, out: Array, *args: Any) -> Array:
        """The same objective for `jac="inplace"`: one compiled pass, if the problem has one for these arrays."""
        fused = _fused_form(self.name, x, out, args)
        if fused is not None:
            return fused(x, out, *args)
        f, out[...] = self.fun(x, *args)
        return f


def _fused_form(name: str, x: Array, out: Array, args: tuple[Any, ...]) -> Callable[..., Array] | None:
    if not isinstance(x, np.ndarray) and is_cupy_array(x):
        device = x.device.id
    elif isinstance(x, np.ndarray) and x.size >= fused_from(NumpyBackend()):
        device = None
    else:
        return None
    arrays = [x, out, *(arg for arg in args if not isinstance(arg, float))]
    # Compiled code checks nothing, so anything unusual takes the array API form.
    real = _REALS.get(x.dtype)
    regular = (
        real
        and (name not in _STENCILS or (x.ndim in _STENCILS[name] and max(x.shape[-1], math.prod(x.shape[:-1])) < 2**30))
        and all(
            type(a) is type(x) and a.shape == x.shape and a.dtype == x.dtype and a.flags.c_contiguous for a in arrays
        )
    )
    return getattr(_fused_module(device, real), name, None) if regular else None


@cache
def _fused_module(gpu: int | None, real: str) -> ModuleType | None:
    if not has_fused_kernels(NumpyBackend() if gpu is None else CupyBackend(gpu), real):
        return None
    return importlib.import_module(f"{__package__}._fused_{'cpu' if gpu is None else 'cuda'}")


def total(terms: Array) -> Array:
    """The sum, in float64 where the device has it."""
    xp = array_namespace(terms)
    return xp.sum(terms, dtype=widest_float(xp, device(terms)) if terms.dtype == xp.float32 else None)


def real_dtype(dtype: DType) -> DType:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = dtype
    return np.dtype(_checks.one_of("dtype", name, ("float32", "float64")))


def grid_shape(n: Any) -> tuple[int, int]:
    """A nearly square grid of n points, less at most one row's worth."""
    count = _checks.whole("n", n, 1)
    rows = math.isqrt(count)
    return rows, count // rows
