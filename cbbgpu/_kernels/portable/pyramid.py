"""The pyramids in the array API standard alone: the reference for the fused ones."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..._backends import Backend
from ..._types import Array
from ..pyramid.levels import MOST_CHANGE, WEIGHT_RANGE, Edge, Level, Plan

_SCALE = 1 / (4 * math.sqrt(2))  # for each axis, so that R keeps the 2-norm of a smooth vector


class ArrayPyramids:
    def __init__(self, backend: Backend, plan: Plan) -> None:
        self._backend = backend
        self._xp = backend.xp
        self._plan = plan

    def room(self) -> Array:
        return self._backend.empty(self._plan.size, self._xp.float32) if self._backend.mutable else None

    def apply(self, values: Array, weights: Array) -> Array:
        with self._backend.own_arithmetic():
            return self.product(values, weights)

    def learn(self, weights: Array, s: Callable[[Array], Array], y: Callable[[Array], Array]) -> Array:
        with self._backend.own_arithmetic():
            return self.updated(weights, self.energies(s(self.room()), True), self.energies(y(self.room()), False))

    # Three pure functions, which JAX can compile.

    def product(self, values: Array, weights: Array) -> Array:
        xp = self._xp
        values = xp.astype(values, xp.float32, copy=False)
        parts = []
        end = 0
        for levels in self._plan.pyramids:
            first = levels[0]
            weighted = [
                _spread(xp, weights[-1] * self._plan.cells_of(xp, weights, level), level.shape) * band
                for level, band in zip(levels, self._bands(values, levels, averages=False), strict=True)
            ]
            result = weighted.pop()
            for level in reversed(levels[:-1]):
                band = weighted.pop()
                result = band + _prolonged(xp, result - _restricted(xp, band, level, averages=False), level)
            parts += [values[end : first.start]] * (end < first.start) + [result]
            end = first.start + first.points
        return self._joined(parts + ([values[end:]] if end < self._plan.size else []))

    def energies(self, values: Array, averages: bool) -> list[Array]:
        """Of each level's cells."""
        xp = self._xp
        values = xp.astype(values, xp.float32, copy=False)
        return [
            _pooled(xp, band * band) for levels in self._plan.pyramids for band in self._bands(values, levels, averages)
        ]

    def updated(self, weights: Array, of_s: Sequence[Array], of_y: Sequence[Array]) -> Array:
        xp = self._xp
        levels = [level for levels in self._plan.pyramids for level in levels]
        new = []
        plain = weighted = 0.0
        for level, s, y in zip(levels, of_s, of_y, strict=True):
            old = self._plan.cells_of(xp, weights, level)
            s_root, y_root = (xp.sqrt(_smoothed(xp, energy)) for energy in (s, y))
            is_known = (s_root > 0) & (y_root > 0) & (s_root + y_root < math.inf)
            factor = xp.where(is_known, _within(xp, xp.sqrt(s_root / y_root / old), MOST_CHANGE), xp.ones_like(old))
            new.append(_within(xp, old * factor, WEIGHT_RANGE))
            plain += xp.sum(y, dtype=self._backend.widest_float)
            weighted += xp.sum(y * new[-1], dtype=self._backend.widest_float)
        factor = xp.astype(xp.reshape(plain / weighted, (1,)), xp.float32)
        return self._joined([*new, xp.where((factor > 0) & (factor < math.inf), factor, weights[-1:])])

    def _bands(self, values: Array, levels: Sequence[Level], averages: bool) -> Iterator[Array]:
        xp = self._xp
        first = levels[0]
        fine = xp.reshape(values[first.start : first.start + first.points], first.shape)
        for level in levels[:-1]:
            coarse = _restricted(xp, fine, level, averages)
            yield fine - _prolonged(xp, coarse, level)
            fine = coarse
        yield fine

    def _joined(self, parts: Sequence[Array]) -> Array:
        return self._xp.reshape(parts[0], (-1,)) if len(parts) == 1 else self._backend.in_a_row(parts)


def _grid_axes(shape: tuple[int, ...]) -> list[int]:
    """Those with more than one point."""
    return [axis for axis in range(1, len(shape), 2) if shape[axis] > 1]


def _along(array: Array, axis: int, *part: int | None) -> Array:
    return array[(*[slice(None)] * axis, slice(*part), ...)]


def _smoothed_along(xp: Any, v: Array, axis: int, edges: tuple[Edge, Edge]) -> Array:
    first, last = _along(v, axis, 0, 1), _along(v, axis, -1, None)
    before, after = (last, first) if edges[0] is Edge.PERIODIC else (float(edges[0]) * first, float(edges[1]) * last)
    padded = xp.concat([before, v, after], axis=axis)
    pairs = _along(padded, axis, 1, None) + _along(padded, axis, None, -1)
    return _along(pairs, axis, 1, None) + _along(pairs, axis, None, -1)


def _pooled_along(xp: Any, v: Array, axis: int, averages: bool) -> Array:
    if v.shape[axis] % 2:
        last = _along(v, axis, -1, None)
        v = xp.concat([v, last if averages else xp.zeros_like(last)], axis=axis)
    return _along(v, axis, 0, None, 2) + _along(v, axis, 1, None, 2)


def _spread_along(xp: Any, c: Array, axis: int, length: int) -> Array:
    shape = (*c.shape[:axis], 2 * c.shape[axis], *c.shape[axis + 1 :])
    return _along(xp.reshape(xp.stack([c, c], axis=axis + 1), shape), axis, 0, length)


def _restricted(xp: Any, v: Array, level: Level, averages: bool) -> Array:
    axes = _grid_axes(level.shape)
    for axis in axes:
        v = _pooled_along(xp, _smoothed_along(xp, v, axis, level.edges[axis // 2]), axis, averages)
    return _SCALE ** len(axes) * v


def _prolonged(xp: Any, c: Array, level: Level) -> Array:
    axes = _grid_axes(level.shape)
    c = _SCALE ** len(axes) * c
    for axis in reversed(axes):
        c = _smoothed_along(xp, _spread_along(xp, c, axis, level.shape[axis]), axis, level.edges[axis // 2])
    return c


def _spread(xp: Any, c: Array, shape: tuple[int, ...]) -> Array:
    for axis in reversed(_grid_axes(shape)):
        c = _spread_along(xp, c, axis, shape[axis])
    return c


def _pooled(xp: Any, v: Array) -> Array:
    for axis in _grid_axes(v.shape):
        v = _pooled_along(xp, v, axis, averages=False)
    return v


def _smoothed(xp: Any, c: Array) -> Array:
    for axis in _grid_axes(c.shape):
        c = _smoothed_along(xp, c, axis, (Edge.FREE, Edge.FREE))
    return c


def _within(xp: Any, values: Array, factor: float) -> Array:
    """Of 1. The library's own clip waits on CuPy."""
    return xp.minimum(xp.maximum(values, xp.full_like(values, 1 / factor)), xp.full_like(values, factor))
