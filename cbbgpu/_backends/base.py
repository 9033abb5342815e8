"""What the solver needs of an array library, with defaults that use the array API standard alone."""

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, SupportsFloat

import numpy as np
from array_api_compat import array_namespace, device, is_torch_array

from .._types import Array, DType

WROTE_INTO_X = "cbbgpu only lends its arrays: they must not be changed. Work on a copy."


class BackendUnavailable(RuntimeError):
    """A backend or kernel set that was asked for cannot be had."""


class BackendBroken(BackendUnavailable):
    """It is installed, and fails. That is worth a warning even where something else can take its place."""


def is_array(value: Any) -> bool:
    if isinstance(value, np.generic | type):
        return False
    # torch comes first: asking a CUDA tensor that requires grad for its interface raises an error.
    return is_torch_array(value) or hasattr(value, "__array_namespace__") or hasattr(value, "__cuda_array_interface__")


def is_traced(value: Any) -> bool:
    """Whether it stands for an array inside JAX's `jit`, `vmap` or `grad`."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def refuse_traced(value: Any) -> None:
    if is_traced(value):
        raise TypeError(
            "the solver cannot run under jax.jit, grad or vmap: apply jit to the objective alone. Under jit and "
            "vmap, use cbbgpu.minimize_batch, with one row if there is one problem."
        )


def is_masked(value: Any) -> bool:
    """Whether a NumPy mask hides any of its values. `numpy.ma` takes long to import, so only its users pay."""
    return "numpy.ma" in sys.modules and np.ma.isMaskedArray(value) and bool(np.ma.getmaskarray(value).any())


def with_aux(returned: Any) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"with has_aux=True, fun must return a pair (f, aux); got a {type(returned).__name__}")
    return returned[0], returned[1]


def refuse_mask(name: str, value: Any) -> None:
    if is_masked(value):
        raise TypeError(
            f"{name} is a masked array, and the values under its mask would be used. Replace them with "
            ".filled(value), as 0 for a gradient, and pass the mask itself as weights."
        )


def is_dtensor(value: Any) -> bool:
    return type(value).__name__ == "DTensor"


def is_lazy(value: Any) -> bool:
    """Whether it is a Dask array, or holds one."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(value)


def computed(returned: Sequence[Any]) -> Sequence[Any]:
    """A lazy f and gradient share most of their work, which is done once only if they are computed together."""
    if "dask" in sys.modules and is_lazy(returned[1]):
        return (*sys.modules["dask"].compute(*returned[:2]), *returned[2:])
    return returned


def scattered_inverse(xp: Any, permutation: Array) -> Array:
    """Without a sort, for a library that can write through an array of indices."""
    inverse = xp.empty_like(permutation)
    inverse[permutation] = xp.arange(permutation.shape[0])
    return inverse


def widest_float(xp: Any, device: Any) -> DType:
    floats = xp.__array_namespace_info__().dtypes(device=device, kind="real floating")
    return floats.get("float64", floats["float32"])


class Backend:
    """One array library on one device."""

    library = "other"
    mutable = True
    shardings: tuple[Any, ...] = ()  # of an array, or of a nest's leaves, that JAX has on several devices
    on_host = True  # reading a scalar waits for nothing

    def __init__(self, name: str, xp: Any, device: Any) -> None:
        self.name = name
        self.xp = xp
        self.device = device

    @property
    def description(self) -> str:
        return f"a {self.name} array on {self.device}"

    @property
    def widest_float(self) -> DType:
        return widest_float(self.xp, self.device)

    def activate(self) -> AbstractContextManager[Any]:
        """A context in which new work goes to this device."""
        return nullcontext()

    def own_arithmetic(self) -> AbstractContextManager[Any]:
        """A context for the solver's array operations, which the settings for the caller's own must not reach.

        A trial may overflow, and the line search deals with that.
        """
        return np.errstate(all="ignore")

    def product(self, matrix: Any, vector: Array) -> Array:
        """With a matrix of the caller's, in the full precision of its dtype."""
        with self.own_arithmetic():
            return matrix @ vector

    def synchronize(self) -> None:
        """Waits for the work queued so far."""

    def holds(self, value: Any) -> bool:
        return is_array(value) and array_namespace(value) is self.xp and device(value) == self.device

    def reaches(self, value: Any) -> bool:
        """Whether `take` accepts this without a stop on the host."""
        return self.holds(value)

    def take(self, array: Array) -> Array:
        """An array here, from a NumPy array or one that this backend reaches."""
        return array if self.holds(array) else self.xp.asarray(array, device=self.device, copy=True)

    def is_sparse(self, array: Array) -> bool:
        """For a library whose sparse and dense arrays are of one class."""
        return False

    def take_sparse(self, matrix: Any) -> Any:
        return matrix

    def to_numpy(self, array: Array) -> Array:
        return np.from_dlpack(array, device="cpu")

    def host_copy(self, array: Array) -> Array:
        """The same for one of the solver's vectors, which must keep no memory on the host afterwards."""
        return self.to_numpy(array)

    def fetch(self, totals: Sequence[Array]) -> list[float]:
        """Brings scalars and short vectors of one dtype to the host, as one list and with one wait."""
        if not self.on_host:
            return self.to_numpy(self.in_a_row(totals)).tolist()
        values: list[float] = []
        for total in totals:
            values += self.to_numpy(total).tolist() if total.ndim else [float(total)]
        return values

    def sent_home(self, scalar: Any) -> SupportsFloat:
        """To be read after the next wait for the device, with no wait of its own where the library allows."""
        return scalar

    def in_a_row(self, totals: Sequence[Array]) -> Array:
        """Eight at a time: for more, CuPy sends a table of their addresses to the device."""
        flat = [self.xp.reshape(total, (-1,)) for total in totals]
        while len(flat) > 8:
            flat[:8] = [self.xp.concat(flat[:8])]
        return self.xp.concat(flat)

    def sup_norm(self, flat: Array) -> Array:
        return self.xp.max(self.xp.abs(flat))

    def empty(self, size: int, dtype: DType) -> Array:
        return self.xp.empty(size, dtype=dtype, device=self.device)

    def sample(self, flat: Array, places: Array) -> Array:
        """Its values at these indices. Both they and the result are NumPy arrays."""
        return self.to_numpy(self.xp.take(flat, self.take(places)))

    def inverse_of(self, permutation: Array) -> Array:
        return self.xp.argsort(permutation)

    def free_bytes(self) -> int | None:
        """None where the library cannot tell."""
        return None

    def flatten(self, array: Array, dtype: DType) -> Array:
        """Contiguous, one-dimensional and of this dtype: a view where the array already is."""
        return self.xp.reshape(self.xp.astype(array, dtype, copy=False), (-1,))

    def reshape(self, flat: Array, shape: tuple[int, ...]) -> Array:
        return self.xp.reshape(flat, shape)

    def split(self, row: Array, shapes: tuple[tuple[int, ...], ...]) -> Sequence[Array]:
        """Consecutive parts of a flat array: views, where the library has them."""
        ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))
        return [
            self.xp.reshape(row[a:b], shape) for (a, b), shape in zip(itertools.pairwise(ends), shapes, strict=True)
        ]

    def copy(self, array: Array, dtype: DType) -> Array:
        """Like `flatten`, but into new memory, and with no second copy on the way."""
        return self.xp.reshape(self.xp.astype(array, dtype, copy=True), (-1,))

    def as_real(self, flat: Array) -> Array:
        """Real and imaginary parts, interleaved."""
        return self.xp.reshape(self.xp.stack([self.xp.real(flat), self.xp.imag(flat)], axis=-1), (-1,))

    def as_complex(self, flat: Array) -> Array:
        pairs = self.xp.reshape(flat, (flat.shape[0] // 2, 2))
        return pairs[:, 0] + 1j * pairs[:, 1]

    def is_waiting_scalar(self, f: Any) -> bool:
        """A quick test for what `scalar` would return as it is. It may err on the side of False."""
        return False

    def scalar(self, f: Array) -> Array:
        """An array of one element as a 0-d one, safe from the caller's next call."""
        return self.reshape(self.take(f), ())

    def is_private(self, flat: Array) -> bool:
        """Whether it is certain that nothing but `flat`, a result of `flatten`, can change this memory."""
        return not self.mutable

    def may_reuse(self, flat: Array) -> bool:
        """Whether one of our own vectors, no longer needed, may give its memory to another."""
        return True

    def lend(self, function: Callable[..., Any], array: Array, args: Sequence[Any]) -> Any:
        """Calls `function(array, *args)`, guarding the array against writes where the library can."""
        return function(array, *args)

    def differentiate(self, fun: Callable[..., Any], has_aux: bool) -> Callable[..., Any] | None:
        """`fun` made to return (f, g), or (f, g, aux) from (f, aux), where the library has autodiff."""
        return None

    def linearise(self, fun: Callable[[Any], Any]) -> Callable[[Array], tuple[Any, Callable[[Array], Array]]] | None:
        """`fun` made to return its values and the function v -> J'v, where the library has autodiff."""
        return None

    def differentiate_rows(self, fun: Callable[..., Any]) -> Callable[..., Any] | None:
        """The same for an f with a value for each independent row, whose gradients are all in that of their sum."""
        both = self.differentiate(lambda *args: ((f := fun(*args)).sum(), f), has_aux=True)
        return both and (lambda *args: both(*args)[:0:-1])
