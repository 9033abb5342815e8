"""The portable passes on JAX, each compiled into one program. Scalars are traced, so a new step compiles nothing."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends import Backend
from ..._types import Array, DType
from ..interface import Kernels, Pass, typed
from .arithmetic import Arithmetic
from .kernels import PASSES

_RUN = 1024  # terms in a row


@dataclass
class _Terms:
    """A total that is still to be taken. XLA would give each its own pass, and store what they share."""

    values: Array
    is_sum: bool


class _Traced(Arithmetic):
    def __init__(self, real: str, wide: DType) -> None:
        self.xp, self.real, self.wide, self._is_narrow = jnp, getattr(jnp, real), wide, wide != getattr(jnp, real)
        self.dot, self.sup = lambda a, b: _Terms(a * b, True), lambda flat: _Terms(abs(flat), False)
        self.sum = lambda values: _Terms(values, True)
        self.row_dots = lambda rows, v: [self.dot(row, v) for row in rows]

    def as_totals(self, *arrays: Array) -> list[Array]:
        return [array if isinstance(array, _Terms | list) else array.astype(self.wide) for array in arrays]

    def together(self, *scalars: Array) -> Array:
        return list(scalars)

    def any(self, conditions: Array) -> Array:
        return self.sup(conditions.astype(self.real))

    def provided(self, condition: bool, value: Callable[[], Array], otherwise: Array) -> Array:
        return jnp.where(condition, value(), otherwise)

    def combination(self, coefficients: Sequence[float], rows: Array) -> Array:
        return sum(coefficient * row for coefficient, row in zip(coefficients, rows, strict=True))

    def constant(self, value: Array, dtype: DType = None) -> Array:
        return jnp.asarray(value, dtype or self.real)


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
def _program(definition: Pass, real: str, wide: DType, donated: tuple[int, ...]) -> Callable[..., Any]:
    def run(f: Any, *arguments: Any) -> Any:
        results = PASSES[definition.name](_Traced(real, wide), *arguments[: len(definition.reads)])
        vectors, terms = results[: len(definition.writes)], jax.tree.leaves(results[len(definition.writes) :])
        if not definition.wants_totals:
            return vectors, None
        taken = iter(_totals([each for each in terms if isinstance(each, _Terms)], wide))
        totals = [next(taken) if isinstance(each, _Terms) else each for each in terms]
        return vectors, jnp.stack(totals if f is None else [f.astype(wide), *totals])

    return jax.jit(run, donate_argnums=[1 + i for i in donated], keep_unused=True)


class JittedKernels(Kernels):
    name = "portable"

    def __init__(self, backend: Backend, real: str) -> None:
        self._backend, self._real, self._wide = backend, real, jnp.dtype(backend.widest_float)

    def bind(self, definition: Pass) -> Callable[..., Any]:
        places = [definition.arguments.index(name) for name in definition.writes]

        def run(*args: Any) -> Any:
            f, arguments = definition.split(args)
            donated = tuple(i for i in places if self._is_spent(arguments[i], arguments))
            program, on_device = _program(definition, self._real, self._wide, donated), isinstance(f, jax.Array)
            # A Python float takes the dtype of the vector that it meets.
            vectors, totals = program(f if on_device else None, *typed(float, *arguments))
            totals = [] if totals is None else np.asarray(totals).tolist()
            return definition.outcome(totals.pop(0) if on_device else f, vectors, totals)

        return np.errstate(over="ignore")(run)

    def _is_spent(self, vector: Array, arguments: Sequence[Any]) -> bool:
        """Whether the pass may write over it."""
        return vector is not None and sum(each is vector for each in arguments) == 1 and self._backend.may_reuse(vector)
