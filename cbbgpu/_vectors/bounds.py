"""Reads bounds, L1 weights and a diagonal preconditioner, in any form that users give them, into a `Box`."""

import math
from collections.abc import Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from .._backends import backend_of, describe, is_array, to_numpy
from .._kernels import Box
from .._types import Array
from .layout import Layout, as_numeric_array, broadcasts, dtype_name
from .penalty import L1

_FORMS = "a scipy.optimize.Bounds, a pair (lower, upper) of scalars, arrays or None, or one (min, max) per variable"


class BoxFacts(NamedTuple):
    """What the solver needs to know of the box, on one rank or on all together."""

    has_bounds: bool  # some variable has a finite bound
    is_confined: bool  # every variable has two
    extent: float  # the size of the largest finite bound; in an array with infinite ones, of its other end
    has_weights: bool  # a diagonal preconditioner was given
    least_weight: float  # its range, which is 1 to 1 without it
    most_weight: float
    variables: int

    @classmethod
    def of(cls, layout: Layout, box: Box) -> "BoxFacts":
        ends = [end for bound in with_bounds(box)[:2] for end in _range(layout, bound)]
        finite = [abs(end) for end in ends if math.isfinite(end)]
        has_weights = box.weights is not None and layout.size > 0
        least_weight, most_weight = _range(layout, box.weights if has_weights else 1.0)
        return cls(
            has_bounds=_has_bounds(box.lower, box.upper),
            is_confined=len(finite) == len(ends) or (box.lower is None and layout.size == 0),
            extent=max(finite, default=0.0),
            has_weights=has_weights,
            least_weight=least_weight,
            most_weight=most_weight,
            variables=layout.size,
        )

    @classmethod
    def joined(cls, of_ranks: list["BoxFacts"]) -> "BoxFacts":
        has_bounds, is_confined, extent, has_weights, least, most, variables = zip(*of_ranks, strict=True)
        return cls(
            any(has_bounds), all(is_confined), max(extent), any(has_weights), min(least), max(most), sum(variables)
        )


def make_box(layout: Layout, bounds: Any, diagonal: Any, penalty: L1 | None) -> Box:
    """Bounds that are all infinite are dropped, so that they cost nothing."""
    if bounds is not None and layout.is_complex:
        raise ValueError("bounds cannot be combined with a complex x0: complex numbers have no order")
    box = Box()
    if bounds is not None:
        given = layout.sides(bounds, lambda flat: _sides(flat, math.prod(layout.shape)))
        lower = _bound(layout, given[0], inward=1)
        upper = _bound(layout, given[1], inward=-1)
        _check_order(layout, lower, upper)
        box = Box(lower, upper) if _has_bounds(lower, upper) else box
    if diagonal is not None:
        box = box._replace(weights=_weights(layout, layout.gathered("precondition", diagonal, 1.0)))
    return box if penalty is None else with_bounds(box)._replace(l1=_l1_weights(layout, penalty.weight))


def with_bounds(box: Box) -> Box:
    """With infinite ones if it has none."""
    return box._replace(lower=-math.inf, upper=math.inf) if box.lower is None else box


def _has_bounds(lower: Array, upper: Array) -> bool:
    return lower is not None and not all(isinstance(bound, float) and math.isinf(bound) for bound in (lower, upper))


def _range(layout: Layout, values: Array) -> tuple[float, float]:
    xp = layout.backend.xp
    return (values, values) if isinstance(values, float) else (float(xp.min(values)), float(xp.max(values)))


@np.errstate(over="ignore", under="ignore")
def _l1_weights(layout: Layout, weight: Any) -> Array:
    """A float if the weight is the same everywhere, or else a vector."""
    if layout.is_complex:
        raise ValueError("cbbgpu.L1 needs a real x0; for the modulus of complex x, pass a penalty with its own prox")
    array = _real_array(layout, "the weight of L1", layout.gathered("the weight of L1", weight, 0.0))
    weights = float(np.dtype(layout.real_name).type(float(array))) if array.ndim == 0 else layout.spread(array)
    first = _first_false(layout, (weights >= 0) & (weights < math.inf))
    if first is not None:
        raise ValueError(
            f"the weight of L1 must be finite and >= 0 in {layout.real_name}; see index {_index(layout, first)}"
        )
    return abs(weights)  # no -0


def is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _sides(bounds: Any, count: int) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, Mapping | Set | str):  # they would yield their keys
        raise TypeError(f"bounds must be {_FORMS}; got {describe(bounds)}")
    if not is_array(bounds) and hasattr(bounds, "__array__"):  # and a DataFrame its column labels
        bounds = np.asarray(bounds)
    if is_array(bounds):
        if tuple(bounds.shape) == (count, 2):
            return bounds[:, 0], bounds[:, 1]
        if bounds.ndim > 0 and bounds.shape[0] == 2:
            return bounds[0, ...], bounds[1, ...]
        raise ValueError(f"bounds must be {_FORMS}; got shape {tuple(bounds.shape)} for {count} variables")
    try:
        items = list(bounds)
    except TypeError:
        raise TypeError(f"bounds must be {_FORMS}; got {describe(bounds)}") from None
    if len(items) == 2 and not (count == 2 and all(map(is_pair, items))):
        return items[0], items[1]
    if len(items) != count or not all(hasattr(item, "__len__") and len(item) == 2 for item in items):
        raise ValueError(f"bounds must be {_FORMS}; got {len(items)} items for {count} variables")
    return [item[0] for item in items], [item[1] for item in items]


def _real_array(layout: Layout, name: str, value: Any) -> Array:
    """A floating array that broadcasts to x, still where the caller had it."""
    array = as_numeric_array(name, value)
    if dtype_name(array).startswith("complex"):
        raise TypeError(f"{name} must be real; got {dtype_name(array)}")
    home = backend_of(array)
    shape = tuple(array.shape)
    array = home.take(array)
    if isinstance(array, np.ndarray) and array.size and not any(array.strides):
        array = array[(slice(1),) * array.ndim + (...,)]  # a broadcast scalar
    if shape == (math.prod(layout.shape),) and array.shape != (1,):
        array = home.xp.reshape(array, layout.shape)
    elif math.prod(array.shape) == 1 and math.prod(shape) in (1, math.prod(layout.shape)):
        array = home.xp.reshape(array, ())
    elif not broadcasts(shape, layout.shape):
        raise ValueError(f"{name} has shape {shape}, which does not broadcast to x0's shape {layout.shape}")
    if dtype_name(array) not in ("float32", "float64"):
        with home.activate():
            array = home.xp.astype(array, home.widest_float)
    return array


@np.errstate(over="ignore", under="ignore")
def _bound(layout: Layout, value: Any, inward: int) -> Array:
    """A float if the bound is the same everywhere, or else a vector."""
    absent = -inward * math.inf
    if value is None:
        return absent
    if not is_array(value) and hasattr(value, "__array__"):
        value = np.asarray(value)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        entries = np.array(value, dtype=object)
        value = np.where(np.equal(entries, np.array(None)), absent, entries).tolist()
    array = _real_array(layout, f"the {'lower' if inward > 0 else 'upper'} side of bounds", value)
    home = backend_of(array)
    with home.activate():
        if 0 in array.shape:
            return absent
        least = float(home.xp.min(array) if array.ndim else array)
        if array.ndim == 0 or least == float(home.xp.max(array)):
            return float(round_inward(np, np.asarray(least), layout.real_name, inward))
        array = round_inward(home.xp, array, layout.real_name, inward)
    return layout.spread(array)


def round_inward(xp: Any, bound: Array, real_name: str, inward: int) -> Array:
    """The nearest float32 that is within the bound as given. It is not subnormal, which a GPU would flush to 0."""
    if real_name == "float64":
        return bound
    rounded = xp.astype(bound, xp.float32)
    if dtype_name(bound) == "float64":
        outside = inward * xp.astype(rounded, xp.float64) < inward * bound
        rounded = xp.where(outside, xp.nextafter(rounded, xp.full_like(rounded, inward * math.inf)), rounded)
    tiny = float(np.finfo(np.float32).smallest_normal)
    if bool(xp.any(subnormal := (xp.abs(bound) < tiny) & (bound != 0))):
        normal = xp.where(inward * bound > 0, xp.full_like(rounded, inward * tiny), xp.zeros_like(rounded))
        rounded = xp.where(subnormal, normal, rounded)
    return rounded


def _first_false(layout: Layout, valid: Array) -> int | None:
    xp = layout.backend.xp
    if isinstance(valid, bool):
        return None if valid else 0
    return None if bool(xp.all(valid)) else int(xp.argmin(xp.astype(valid, xp.int8)))


def _index(layout: Layout, flat: int) -> int | tuple[int, ...]:
    return tuple(map(int, np.unravel_index(flat, layout.shape))) if len(layout.shape) > 1 and layout.size else flat


def _check_order(layout: Layout, lower: Array, upper: Array) -> None:
    first = _first_false(layout, (lower <= upper) & (lower < math.inf) & (upper > -math.inf))
    if first is None:
        return
    low, high = (b if isinstance(b, float) else float(to_numpy(b[first])) for b in (lower, upper))
    raise ValueError(f"bounds at index {_index(layout, first)} {describe_empty(low, high, layout.real_name)}")


def describe_empty(low: float, high: float, real_name: str) -> str:
    """Why two bounds, already rounded inward, leave a variable no value."""
    if math.isnan(low) or math.isnan(high):
        return f"are lower = {low}, upper = {high}: a bound is NaN"
    if real_name == "float32" and math.isfinite(low) and np.nextafter(np.float32(low), np.float32(-np.inf)) == high:
        return (
            f"hold no float32 value: rounded inward to float32, they are lower = {low}, upper = {high}. To fix a "
            f"variable at such a value, round it first, as in np.float32({low:.6g}), and give that as both bounds"
        )
    return f"are lower = {low}, upper = {high}: no finite value lies between them"


@np.errstate(over="ignore", under="ignore")
def _weights(layout: Layout, diagonal: Any) -> Array:
    xp = layout.backend.xp
    weights = layout.spread(_real_array(layout, "precondition, unless a callable,", diagonal))
    first = _first_false(layout, (weights > 0) & (weights < math.inf))
    if first is not None:
        raise ValueError(
            f"precondition must be positive and finite in {layout.real_name}; "
            f"at index {_index(layout, first)} it is {float(weights[first])}"
            + ". To hold a variable where it is, give it equal lower and upper bounds"
            * (float(weights[first]) == 0)
        )
    return xp.reshape(xp.stack([weights, weights], axis=-1), (-1,)) if layout.is_complex else weights
