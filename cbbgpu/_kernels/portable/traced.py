"""The arithmetic of the portable passes while JAX traces them, and how their totals are then taken."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._records.totals import Norm, fields_of
from ..._types import Array, DType
from .arithmetic import Arithmetic

_RUN = 1024  # terms in a row
_ROWS_AT_ONCE = 5  # a loop over many more arrays evicts its own cache lines, and runs out of registers


@dataclass
class Terms:
    """A total that is still to be taken. XLA would give each its own pass, and store what they share."""

    values: Array
    is_sum: bool = True
    row: int | None = None  # of S or Y, if it is the product with one
    divisors: Array = None

    def part(self, start: int, stop: int) -> Array:
        values = self.values[start:stop]
        return values if self.divisors is None else values / self.divisors[start:stop]


class _Quotient(NamedTuple):
    """XLA would store a quotient that is used twice, so each use does its own division."""

    numerator: Array
    denominator: Array


class TracedArithmetic(Arithmetic):
    def __init__(self, real: str, wide: DType, positions: Callable[[int], Array] = jnp.arange) -> None:
        """`positions` gives the index in the whole vector of each of so many elements."""
        self.xp = jnp
        self.real = getattr(jnp, real)
        self.wide = wide
        self._is_narrow = wide != getattr(jnp, real)
        self._positions = positions
        self.dot = lambda a, b: (
            Terms(a * b.numerator, divisors=b.denominator) if isinstance(b, _Quotient) else Terms(a * b)
        )
        self.sup = lambda flat: Terms(abs(flat), is_sum=False)
        self.sum = Terms
        self.row_dots = lambda rows, v: [Terms(row * v, row=index) for index, row in enumerate(rows)]
        self.quotient = _Quotient

    def any(self, conditions: Array) -> Array:
        return Terms(jnp.where(conditions, self.constant(1.0), 0), is_sum=False)  # a cast slows the whole pass

    def provided(self, condition: bool, value: Callable[[], Array], otherwise: Array) -> Array:
        return jnp.where(condition, value(), otherwise)

    def rows(self, matrix: Array, like: Array) -> Array:
        return matrix

    def combination(self, coefficients: Array, rows: Array) -> Array:
        return sum(coefficient * row for coefficient, row in zip(coefficients, rows, strict=True))

    def part_dots(self, u: Array, v: Array, edges: Array) -> list[Any]:
        """By masks, since a slice would compile the edges in."""
        index = self._positions(u.size)
        return [self.sum(jnp.where((start <= index) & (index < stop), u * v, 0)) for start, stop in pairwise(edges)]

    def times_by_part(self, values: Array, factors: Array, edges: Array) -> Array:
        index = self._positions(values.size)
        spread = factors[0]
        for start, factor in zip(edges[1:-1], factors[1:], strict=True):
            spread = jnp.where(index < start, spread, factor)
        return spread * values

    def constant(self, value: Array, dtype: DType = None) -> Array:
        return jnp.asarray(value, dtype or self.real) if value is not None else None

    def narrow_constants(self, *values: float) -> list[Array]:
        return [jnp.float32(value) for value in values]


def totals_of(record: Any, wide: DType) -> tuple[Array, Array]:
    """Its sums and its norms, without f. Each is None if it has none: JAX 0.11 dies on an empty array in `shard_map`.

    The products with the rows of S and Y are taken a few rows at a time, and all the others in one reduction.
    """
    totals = jax.tree.leaves(record)
    if not totals:
        return None, None
    terms = [each for each in totals if isinstance(each, Terms)]
    groups = defaultdict(list)
    for each in terms:
        groups[None if each.row is None else each.row // _ROWS_AT_ONCE].append(each)
    taken = {}
    for group in groups.values():
        is_narrow = all(each.values.dtype == jnp.float32 for each in group)  # one reduction has one dtype
        for each, parts in zip(group, _by_run(group, jnp.float32 if is_narrow else wide), strict=True):
            taken[id(each)] = parts.astype(wide).sum() if each.is_sum else largest(parts)
    row = jnp.array([taken.get(id(each), each) for each in totals], wide)
    kind: type = type(record)
    sums = len(totals) - len(fields_of(kind, Norm))
    return row[:sums] if sums else None, row[sums:] if sums < len(totals) else None


def largest(norms: Array) -> Array:
    """Along the first axis. XLA's own maximum drops NaN on some devices."""
    return jnp.where(jnp.isnan(norms).any(axis=0), jnp.nan, norms.max(axis=0, initial=0))


def _by_run(terms: list[Terms], dtype: DType) -> Sequence[Array]:
    """One reduction for all of them, over runs that threads can share."""

    # Sizes are in the order of their bits, with NaN last, and only a maximum of integers gets vector instructions.
    bits = jnp.uint32 if dtype == jnp.float32 else jnp.uint64

    def join(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        return [u + v if each.is_sum else jnp.maximum(u, v) for each, u, v in zip(terms, a, b, strict=True)]

    def reduced(start: int, stop: int) -> Sequence[Array]:
        run = min(stop - start, _RUN)
        runs = [each.part(start, stop).astype(dtype).reshape(-1, run) for each in terms]
        runs = [run if each.is_sum else run.view(bits) for each, run in zip(terms, runs, strict=True)]
        parts = jax.lax.reduce(runs, [jnp.zeros((), run.dtype) for run in runs], join, (1,))
        return [part.view(dtype) for part in parts]

    # The last run is apart, since padding it would stop XLA from using vector instructions for any.
    size = terms[0].values.size
    parts = [reduced(start, stop) for start, stop in pairwise(sorted({0, size - size % _RUN, size}))]
    return [jnp.concat([jnp.zeros(0, dtype), *(part[i] for part in parts)]) for i in range(len(terms))]
