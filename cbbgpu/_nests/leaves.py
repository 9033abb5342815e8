"""Which leaves of a nest may be variables, and the library and dtype that they share.

Every leaf is a variable. One that cannot be, or that may well be meant as a constant, is refused by name.
"""

from typing import Any

import numpy as np

from .._backends import Backend, backend_of, describe, is_array, is_sharded, place
from .._types import Array
from .._vectors.layout import as_variables, dtype_name
from .structure import Structure

_CONSTANTS = "Every leaf is a variable, so pass constants in args."
_CONSTANTS_IN_JAX = (
    "Every leaf is a variable, so pass constants in args or mark their fields static. With Equinox, pass the first "
    "half of eqx.partition(model, eqx.is_inexact_array), and eqx.combine the halves in fun."
)


def join_leaves(name: str, nest: Any, structure: Structure) -> tuple[Array, tuple[tuple[int, ...], ...]]:
    """The leaves as one flat array, and their shapes."""
    arrays = in_one_dtype(name, nest, structure).values()
    home = backend_of(next(iter(arrays)))
    with home.activate():
        flat = home.xp.concat([home.flatten(array, array.dtype) for array in arrays])
    return flat, tuple(tuple(array.shape) for array in arrays)


def in_one_dtype(name: str, nest: Any, structure: Structure) -> dict[str, Array]:
    """The leaves by their labels, as arrays of one library."""
    given = {name + label: leaf for label, leaf in structure.leaves(name, nest)}
    if not given:
        raise ValueError(f"{name} must hold at least one array; got {describe(nest)} with none")
    is_jax_tree = structure.has_jax_class() or any(backend_of(leaf).library == "jax" for leaf in given.values())
    arrays = _variables(given, is_jax_tree)
    home = _home(given)
    with home.activate():
        dtype = _dtype(name, given, arrays, home)
        return {label: home.xp.astype(place(array, home), dtype, copy=False) for label, array in arrays.items()}


def _variables(given: dict[str, Any], is_jax_tree: bool) -> dict[str, Array]:
    cure = _CONSTANTS_IN_JAX if is_jax_tree else _CONSTANTS
    arrays = {}
    for label, leaf in given.items():
        if _is_random_key(leaf):
            raise TypeError(f"{label} is a PRNG key, which cannot be optimised. {cure}")
        try:
            arrays[label] = as_variables(label, leaf)
        except TypeError as error:
            raise TypeError(f"{str(error).removesuffix('.')}. {cure}") from None
        if dtype_name(arrays[label]) == "bool":
            raise TypeError(f"{label} is boolean, which cannot be optimised. {cure}")
    # JAX differentiates only floats, so its trees keep degrees, counts and indices beside them.
    integers = [label for label, array in arrays.items() if _is_integer(array)]
    if is_jax_tree and 0 < len(integers) < len(arrays):
        raise TypeError(
            f"{integers[0]} is an integer among floats, which in a JAX tree may be a variable or a constant. "
            f"Write a variable as a float. {cure}"
        )
    return arrays


def _is_integer(array: Array) -> bool:
    return dtype_name(array).startswith(("int", "uint"))


def _is_random_key(leaf: Any) -> bool:
    """From `jax.random.key`, or the pair of uint32 that `jax.random.PRNGKey` makes."""
    if not hasattr(leaf, "dtype"):
        return False
    kind = dtype_name(leaf)
    return kind.startswith("key<") or (kind == "uint32" and leaf.shape == (2,) and backend_of(leaf).library == "jax")


def _home(given: dict[str, Any]) -> Backend:
    """Where the arrays live. Python's numbers and NumPy's scalars follow them there."""
    arrays = {label: leaf for label, leaf in given.items() if is_array(leaf)}
    first = max(arrays, key=lambda label: is_sharded(arrays[label]), default="")
    home = backend_of(arrays.get(first))
    for label, array in arrays.items():
        if not home.holds(array):
            raise TypeError(f"{label} is {describe(array)}, but {first} is {home.description}")
    return home


def _dtype(name: str, given: dict[str, Any], arrays: dict[str, Array], home: Backend) -> Any:
    """That of the floating arrays. Python's numbers and arrays of integers take after them, if nothing is lost."""
    typed = [arrays[label] for label, leaf in given.items() if is_array(leaf) or isinstance(leaf, np.generic)]
    kinds = sorted({dtype_name(array) for array in typed or arrays.values() if not _is_integer(array)})
    if len(kinds) > 1:
        raise TypeError(f"the arrays of {name} must have one dtype; got {' and '.join(kinds)}")
    if not any(kind.startswith("complex") for kind in kinds):
        for label, array in arrays.items():
            if dtype_name(array).startswith("complex"):
                raise TypeError(
                    f"{label} is complex, but the arrays of {name} are real. Make them all complex, or give its real "
                    "and imaginary parts as two leaves."
                )
    return getattr(home.xp, kinds[0]) if kinds else home.widest_float
