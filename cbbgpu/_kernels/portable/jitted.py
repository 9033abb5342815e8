"""The portable passes on JAX, each compiled into one program. Scalars are traced, so a new step compiles nothing."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends import Backend, refuse_traced
from ..._backends.jax import standard_promotion
from ..._records.totals import Packing
from ..._types import Array, DType
from ..definition import Box, Field, Kind, Pass
from .arithmetic import Arithmetic
from .kernels import PASSES, taken_apart

_RUN = 1024  # terms in a row


@dataclass
class _Terms:
    """A total that is still to be taken. XLA would give each its own pass, and store what they share."""

    values: Array
    is_sum: bool


class _Traced(Arithmetic):
    def __init__(self, real: str, wide: DType) -> None:
        self.xp = jnp
        self.real = getattr(jnp, real)
        self.wide = wide
        self._is_narrow = wide != getattr(jnp, real)
        self.dot = lambda a, b: _Terms(a * b, True)
        self.sup = lambda flat: _Terms(abs(flat), False)
        self.sum = lambda values: _Terms(values, True)
        self.row_dots = lambda rows, v: [self.dot(row, v) for row in rows]

    def any(self, conditions: Array) -> Array:
        return self.sup(conditions.astype(self.real))

    def provided(self, condition: bool, value: Callable[[], Array], otherwise: Array) -> Array:
        return jnp.where(condition, value(), otherwise)

    def combination(self, coefficients: Array, rows: Array) -> Array:
        return sum(coefficient * row for coefficient, row in zip(coefficients, rows, strict=True))

    def part_dots(self, u: Array, v: Array, edges: Array) -> list[Any]:
        """By masks, since a slice would compile the edges in."""
        index = jnp.arange(u.size)
        return [self.sum(jnp.where((start <= index) & (index < stop), u * v, 0)) for start, stop in pairwise(edges)]

    def times_by_part(self, values: Array, factors: Array, edges: Array) -> Array:
        index = jnp.arange(values.size)
        spread = factors[0]
        for start, factor in zip(edges[1:-1], factors[1:], strict=True):
            spread = jnp.where(index < start, spread, factor)
        return spread * values

    def constant(self, value: Array, dtype: DType = None) -> Array:
        return jnp.asarray(value, dtype or self.real) if value is not None else None

    def narrow_constants(self, *values: float) -> list[Array]:
        return [jnp.float32(value) for value in values]


def _totals(terms: list[_Terms], wide: DType) -> list[Array]:
    """One reduction for all of them, over rows that threads can share."""

    def join(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        return [u + v if each.is_sum else jnp.maximum(u, v) for each, u, v in zip(terms, a, b, strict=True)]

    size = terms[0].values.size
    run = min(size, _RUN)
    runs = [jnp.pad(each.values.astype(wide), (0, -size % run)).reshape(-1, run) for each in terms]
    parts = jax.lax.reduce(runs, [jnp.zeros((), each.dtype) for each in runs], join, (1,))
    # XLA's own maximum drops NaN on some devices.
    largest = lambda part: jnp.where(jnp.isnan(part).any(), jnp.nan, part.max())  # noqa: E731
    return [(jnp.sum if each.is_sum else largest)(part) for each, part in zip(terms, parts, strict=True)]


@functools.cache
def _program(definition: Pass[..., Any], real: str, wide: DType, donated: tuple[int, ...]) -> Callable[..., Any]:
    """It takes the fields one by one, since JAX donates only whole arguments."""
    function = PASSES[definition.name]
    blank = [hint._make(hint._fields) if hasattr(hint, "_fields") else None for hint in definition.parameters.values()]

    @standard_promotion()
    def run(f: Any, *values: Any) -> Any:
        args = definition.replaced(blank, lambda field, _: values[definition.fields.index(field)])
        vectors, record = taken_apart(definition, function(_Traced(real, wide), *definition.picker(function)(args)))
        if not definition.wants_totals:
            return vectors, None
        terms = jax.tree.leaves(record)  # without f, which is None there
        taken = iter(_totals([each for each in terms if isinstance(each, _Terms)], wide))
        totals = [next(taken) if isinstance(each, _Terms) else each.astype(wide) for each in terms]
        return vectors, jnp.stack(totals if f is None else [f.astype(wide), *totals])

    return jax.jit(run, donate_argnums=[1 + i for i in donated], keep_unused=True)


class JittedKernels:
    name = "portable"

    def __init__(self, backend: Backend, real: str) -> None:
        self._backend = backend
        self._real = real
        self._wide = jnp.dtype(backend.widest_float)

    def bind(self, definition: Pass[..., Any], box: Box) -> Callable[..., Any]:
        places = [definition.fields.index(field) for field in definition.writes]

        def run(*args: Any) -> Any:
            f = args[0] if definition.carries_f else None
            args = (*args, box)
            values = [_traceable(field, field.of(args)) for field in definition.fields]
            donated = tuple(i for i in places if self._is_spent(values[i], values))
            on_device = isinstance(f, jax.Array)
            vectors, row = _program(definition, self._real, self._wide, donated)(f if on_device else None, *values)
            if row is None:
                return definition.outcome(vectors, None)
            refuse_traced(row)  # as it is under the caller's jit, even where x0 is not
            row = np.asarray(row, np.float64) if f is None or on_device else np.append(f, row)
            return definition.outcome(
                vectors, Packing(definition.totals, definition.capacity(args), definition.parts(args)).unpack(row)
            )

        return np.errstate(over="ignore")(run)

    def close(self) -> None:
        pass

    def _is_spent(self, vector: Array, values: Sequence[Any]) -> bool:
        """Whether the pass may write over it."""
        return vector is not None and sum(each is vector for each in values) == 1 and self._backend.may_reuse(vector)


def _traceable(field: Field, value: Any) -> Any:
    """A Python float takes the dtype of the vector that it meets, and one of NumPy's would not."""
    return float(value) if field.kind is Kind.REAL else value
