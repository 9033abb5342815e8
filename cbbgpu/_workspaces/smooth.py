"""The point of a smooth probe: x (1 + w (even + odd t)), on each array of x.

A move in proportion to x suits any unit, and is as smooth as x is. Beside a bound, the distance to it stands in for x.
t runs from -1 to 1 along each axis. The window w = (1 - t^2)^2 is level and 0 at the ends, so it suits any edge.
"""

import math
from collections.abc import Iterator

from .._backends import Backend
from .._kernels import Box
from .._metric.grid import FEWEST_POINTS, long_axes
from .._types import Array
from .._vectors.layout import Layout

# x is worked on in slabs, so that no temporary has the size of x.
_SLABS = 32
_LEAST_SLAB = 1 << 12  # elements


def swollen(layout: Layout, box: Box, x: Array, out: Array, even: float, odd: float) -> Array:
    backend = layout.backend
    moves = [_windowed(backend, leaf, even, odd) for leaf in layout.arrays_in(_amplitudes(backend, box, x, out))]
    if not backend.mutable:
        return backend.xp.add(x, layout.from_arrays(moves))
    out += x
    return out


def _amplitudes(backend: Backend, box: Box, x: Array, out: Array) -> Array:
    xp = backend.xp

    def within_room(x: Array, lower: Array, upper: Array) -> Array:
        if lower is None:
            return x
        return xp.copysign(xp.minimum(xp.abs(x), xp.minimum(x - lower, xp.abs(x - upper))), x)

    if not backend.mutable:
        return within_room(x, box.lower, box.upper)
    for slab in _slabs(backend, x.shape[0], x.shape[0]):
        sides = (side if side is None or isinstance(side, float) else side[slab] for side in (box.lower, box.upper))
        out[slab] = within_room(x[slab], *sides)
    return out


def _windowed(backend: Backend, values: Array, even: float, odd: float) -> Array:
    """In place, where the library allows. An array that is too small for a grid does not move."""
    shape = tuple(values.shape)
    size = math.prod(shape)
    if size < FEWEST_POINTS:
        values *= 0
        return values
    first, *others = long_axes(shape) or [axis for axis, length in enumerate(shape) if length == max(shape)]

    def coordinates(axis: int, part: slice) -> Array:
        steps = backend.xp.arange(part.start, part.stop, dtype=values.dtype, device=backend.device)
        t = steps * (2 / shape[axis]) + (1 / shape[axis] - 1)
        return backend.reshape(t, (-1,) + (1,) * (len(shape) - axis - 1))

    window: Array = 1.0
    tilt: Array = even
    for order, axis in enumerate(others, start=2):  # unequal slopes, which no symmetry of the problem can cancel
        t = coordinates(axis, slice(0, shape[axis]))
        window = _bump(t) * window
        tilt = t * (odd / order) + tilt
    for slab in _slabs(backend, shape[first], size):
        t = coordinates(first, slab)
        factor = (t * odd + tilt) * _bump(t) * window
        if not backend.mutable:
            return values * factor
        values[(*[slice(None)] * first, slab, ...)] *= factor
    return values


def _bump(t: Array) -> Array:
    root = t * t + -1.0  # only two kinds of operation, so CuPy has few kernels to compile
    return root * root


def _slabs(backend: Backend, length: int, size: int) -> Iterator[slice]:
    """Along an axis of this length, in an array of this size."""
    count = min(-(-size // _LEAST_SLAB), _SLABS) if backend.mutable else 1
    thickness = -(-length // count) if size else 1
    return (slice(start, min(start + thickness, length)) for start in range(0, length, thickness))
