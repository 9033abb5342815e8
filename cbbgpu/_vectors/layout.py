"""Converts between the caller's arrays and the flat real vectors that the kernels take."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._backends import Backend, backend_of, describe, is_array, is_dtensor, is_lazy, is_sparse, place, refuse_mask
from .._kernels import Kernels, choose_kernels
from .._types import Array, DType

_PART = 1 << 20  # elements that go to the host at a time
_REAL_PART = {"float32": "float32", "float64": "float64", "complex64": "float32", "complex128": "float64"}


def dtype_name(array: Array) -> str:
    return getattr(array.dtype, "name", None) or str(array.dtype).rpartition(".")[2]


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(
        length in (1, wanted) for length, wanted in zip(shape[::-1], to[::-1], strict=False)
    )


def as_numeric_array(name: str, value: Any) -> Array:
    """An array of any library, from an array, a scalar or nested lists."""
    if is_array(value) and not isinstance(value, np.ndarray):
        return value
    refuse_mask(name, value)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(f"{name} must be an array of numbers; got {describe(value)} ({error})") from None
    if array.dtype.kind not in "biufcV" or array.dtype.names:
        raise TypeError(f"{name} must be an array of numbers; got {describe(value)} of dtype {array.dtype}")
    return array


def as_variables(name: str, value: Any) -> Array:
    if is_sparse(value) or (is_array(value) and backend_of(value).is_sparse(value)):
        raise TypeError(f"{name} is sparse, and variables must be dense: pass its stored values, or a dense copy")
    if is_dtensor(value):
        raise TypeError(
            f"{name} is a DTensor. Pass {name}.to_local() with comm={name}.device_mesh.get_group(), and return this "
            "rank's share of f; or, for a model under FSDP2, use cbbgpu.fit"
        )
    if is_lazy(value):
        raise TypeError(
            f"{name} is a Dask array, and every vector of a solve must be in memory. Pass {name}.compute(), or split "
            "x over processes with comm="
        )
    return as_numeric_array(name, value)


class Layout:
    """The shape, dtype and backend of x."""

    def __init__(self, backend: Backend, x0: Array, name: str = "x0") -> None:
        self.backend = backend
        self.shape = tuple(x0.shape)
        self.dtype_name = dtype_name(x0)
        if self.dtype_name.startswith(("int", "uint", "bool")):
            self.dtype_name = dtype_name(backend.empty(0, backend.widest_float))
        if self.dtype_name not in _REAL_PART:
            raise TypeError(f"{name} must be {', '.join(_REAL_PART)} or of integers; got {self.dtype_name}")
        self.real_name = _REAL_PART[self.dtype_name]
        self.is_complex = self.real_name != self.dtype_name
        self.dtype = getattr(backend.xp, self.dtype_name)
        self.real = getattr(backend.xp, self.real_name)
        self.size = math.prod(self.shape) * (2 if self.is_complex else 1)
        self._itemsize = np.dtype(self.real_name).itemsize
        self.nbytes = self.size * self._itemsize

    nest: list[list[Any]] | None = None  # each leaf's path and shape, if x0 is a nest
    has_one_order = True  # the variables as the caller wrote them are in the order of the flat vector

    def with_shape(self, shape: tuple[int, ...]) -> "Layout":
        """For a plain array of the same dtype and backend."""
        other = object.__new__(Layout)
        size = math.prod(shape) * (2 if self.is_complex else 1)
        vars(other).update(
            vars(self), shape=shape, size=size, nbytes=size * self._itemsize, nest=None, has_one_order=True
        )
        return other

    def as_one_row(self) -> "Layout":
        """For code that takes and returns the variables as one flat array."""
        return self.with_shape((math.prod(self.shape),))

    def over_arrays(self, function: Callable[..., Any]) -> tuple["Layout", Callable[..., Any]]:
        """A function of x as a function of one array, which autodiff needs, and that array's layout."""
        return self, function

    def gathered(self, name: str, value: Any, absent: float) -> Any:
        """An option with a value for each variable, as something that broadcasts to `shape`."""
        return value

    def sides(self, bounds: Any, read_flat: Callable[[Any], tuple[Any, Any]]) -> tuple[Any, Any]:
        """The lower and upper bounds. `read_flat` reads the forms that suit an x0 of one array."""
        return read_flat(bounds)

    def kernels(self, choice: str) -> Kernels:
        return choose_kernels(choice, self.backend, self.size, self.real_name)

    def empty(self) -> Array:
        """A vector to write into; None where arrays are immutable."""
        return self.backend.empty(self.size, self.real) if self.backend.mutable else None

    def full(self, value: float, dtype: DType = None) -> Array:
        dtype = self.real if dtype is None else dtype
        return self.backend.xp.full(self.size, value, dtype=dtype, device=self.backend.device)

    def spread(self, array: Array) -> Array:
        """A real array that broadcasts to x, wherever it lives, with one value for each variable."""
        backend = self.backend
        return backend.flatten(backend.xp.broadcast_to(place(array, backend), self.shape), self.real)

    def repeating(self, period: Array) -> Array:
        """A vector that repeats a shorter one, which is on its device."""
        (length,) = period.shape
        repeated = self.backend.xp.broadcast_to(period, (-(-self.size // length), length))
        return self.backend.flatten(repeated, self.real)[: self.size]

    def copy_of(self, array: Array) -> Array:
        """A new vector from an array of x's shape, wherever it lives."""
        flat = self.backend.copy(place(array, self.backend), self.dtype)
        return self.backend.as_real(flat) if self.is_complex else flat

    def shaped(self, flat: Array) -> Array:
        return self.backend.reshape(self.backend.as_complex(flat) if self.is_complex else flat, self.shape)

    def lend(self, function: Callable[..., Any], flat: Array, args: Sequence[Any] = ()) -> Any:
        return self.backend.lend(function, self.shaped(flat), args)

    def flatten(self, array: Any, what: str) -> Array:
        """Checks an array that the caller's code returned, and views it as a vector if it can."""
        flat = self.backend.flatten(self.checked(array, what), self.dtype)
        return self.backend.as_real(flat) if self.is_complex else flat

    def checked(self, array: Any, what: str) -> Array:
        """As an array of x's shape, dtype and backend."""
        backend = self.backend
        if not backend.holds(array):
            array = self._from_elsewhere(array, what)
        elif type(array) is not np.ndarray and backend.library == "numpy":
            refuse_mask(what, array)
        if array.shape != self.shape and (array.ndim > 0 or math.prod(self.shape) != 1):
            raise ValueError(f"{what} has shape {tuple(array.shape)}, but x has shape {self.shape}")
        if array.dtype != self.dtype:
            name = dtype_name(as_numeric_array(what, array))
            if name.startswith("complex") and not self.is_complex:
                raise TypeError(f"{what} is {name}, but x is {self.dtype_name}: return its real part")
            with np.errstate(over="ignore"):
                array = backend.xp.astype(array, self.dtype)
        return array

    def arrays_in(self, flat: Array) -> Sequence[Array]:
        """A vector as the real arrays that x is made of: views, where the library has them."""
        shapes = [self.shape] if self.nest is None else [tuple(shape) for _, shape in self.nest]
        return self.backend.split(flat, tuple(shape + (2,) * self.is_complex for shape in shapes))

    def from_arrays(self, arrays: Sequence[Array]) -> Array:
        """The reverse, in new memory."""
        return self.backend.in_a_row(arrays)

    def to_host(self, flat: Array) -> Iterator[Array]:
        """Its values as NumPy arrays, a part at a time."""
        return (self.backend.host_copy(flat[part]) for part in self.parts())

    def from_host(self, parts: Iterable[Array], out: Array) -> Array:
        """The reverse, into `out` if that can be written to. `parts` is read to its end."""
        backend = self.backend
        if not backend.mutable:
            taken = [backend.take(values) for values in parts]
            return backend.xp.concat(taken) if taken else out
        for values, part in zip(parts, self.parts(), strict=True):
            out[part] = backend.take(values)
        return out

    def parts(self) -> Iterator[slice]:
        return (slice(start, min(start + _PART, self.size)) for start in range(0, self.size, _PART))

    def _from_elsewhere(self, value: Any, what: str) -> Array:
        """What NumPy reads unasked is as good as its own. Anything else would hide a transfer at every evaluation."""
        home = backend_of(value)
        if self.backend.name == "numpy" and value is not None and (home.on_host or home.library == "jax"):
            return place(as_numeric_array(what, value), self.backend)
        raise TypeError(f"{what} is {describe(value)}, but x is {self.backend.description}")


class Keeper:
    """Holds vectors that the caller's code returned, and copies those that it could still overwrite."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._spare: Array = None
        self._recycling = False

    def buffer(self) -> Array:
        spare = self._spare
        self._spare = None
        self._recycling = True
        return self._layout.empty() if spare is None else spare

    def keep(self, flat: Array) -> Array:
        """The caller must hold no other reference to what `flat` views."""
        if self._layout.backend.is_private(flat):
            self._spare = None
            self._recycling = False
            return flat
        copy = self.buffer()
        copy[...] = flat
        return copy

    def release(self, flat: Array) -> None:
        """Takes back a vector, and lets it go unless the next one will need its memory."""
        if self._recycling and flat is not None:
            self._spare = flat
