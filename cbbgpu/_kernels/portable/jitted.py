"""The portable passes on JAX, each compiled. Scalars are traced, so a new step compiles nothing."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends import Backend, backend_of, refuse_traced
from ..._backends.jax import standard_promotion
from ..._records.totals import Packing
from ..._types import Array, DType
from ..definition import Box, Field, Kind, Pass
from ..pyramid.levels import Plan, Pyramids
from . import pairs
from .kernels import PASSES
from .pyramid import ArrayPyramids
from .sharded import on_shards
from .traced import TracedArithmetic, totals_of


class _Stage(NamedTuple):
    """One program."""

    function: Callable[..., Any]
    writes: tuple[str, ...] = ()  # the names of these fields
    has_totals: bool = False
    needs_bounds: bool = False


# Within one program XLA copies a vector that it overwrites, or stores one between its steps, in fresh memory.
# Or it computes that vector again for each reduction.
_IN_STAGES = {
    "residual": [
        _Stage(pairs.form_residual, ("r",)),
        _Stage(pairs.measure_residual, has_totals=True),
        _Stage(pairs.mark_residual, ("r",), needs_bounds=True),
    ],
    "store_pair": [
        _Stage(pairs.form_pair, ("diagonal", "new_s", "new_y")),
        _Stage(pairs.form_residual_with_pair, ("x",)),
        _Stage(pairs.measure_residual_with_pair, has_totals=True),
        _Stage(pairs.mark_residual_with_pair, ("x",), needs_bounds=True),
    ],
}


def _stages(definition: Pass[..., Any], box: Box) -> list[_Stage]:
    """Those that have any work to do."""
    whole = _Stage(PASSES[definition.name], tuple(field.name for field in definition.writes), bool(definition.totals))
    return [
        stage
        for stage in _IN_STAGES.get(definition.name, [whole])
        if (stage.writes or definition.wants_totals) and not (stage.needs_bounds and box.lower is None)
    ]


@functools.cache
def _places(definition: Pass[..., Any], names: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(map([field.name for field in definition.fields].index, names))


@functools.cache
def _program(
    definition: Pass[..., Any], stage: _Stage, real: str, wide: DType, donated: tuple[int, ...], shardings: Any
) -> Callable[..., Any]:
    """It takes the fields one by one, since JAX donates only whole arguments."""
    blank = [hint._make(hint._fields) if hasattr(hint, "_fields") else None for hint in definition.parameters.values()]
    wants_totals = stage.has_totals and definition.wants_totals

    def work(positions: Callable[[int], Array], values: Sequence[Any]) -> tuple[Sequence[Array], Array, Array]:
        args = definition.replaced(blank, lambda field, _: values[definition.fields.index(field)])
        outcome = stage.function(TracedArithmetic(real, wide, positions), *definition.picker(stage.function)(args))
        parts = outcome if len(stage.writes) + stage.has_totals > 1 else (outcome,)
        return list(parts[: len(stage.writes)]), *totals_of(parts[-1] if wants_totals else None, wide)

    @standard_promotion()
    def run(f: Any, *values: Any) -> Any:
        vectors, sums, norms = on_shards(work, values, shardings) if shardings else work(jnp.arange, values)
        parts = None if f is None else f.astype(wide)[None], sums, norms
        return vectors, jnp.concat([part for part in parts if part is not None]) if wants_totals else None

    return jax.jit(run, donate_argnums=[1 + i for i in donated], keep_unused=True)


@functools.lru_cache(maxsize=16)
def _jitted_pyramids(device: Any, plan: Plan, wide: DType) -> Pyramids:
    """Kept, so that the next solve of this form compiles nothing."""
    pyramids: Any = ArrayPyramids(backend_of(jnp.zeros(0, device=device)), plan)
    pyramids.product = jax.jit(standard_promotion()(pyramids.product))
    pyramids.energies = jax.jit(standard_promotion()(pyramids.energies), static_argnums=1)
    pyramids.updated = jax.jit(standard_promotion()(pyramids.updated))
    return pyramids


class JittedKernels:
    name = "portable"

    def __init__(self, backend: Backend, real: str) -> None:
        self._backend = backend
        self._real = real
        self._wide = jnp.dtype(backend.widest_float)

    def bind(self, definition: Pass[..., Any], box: Box) -> Callable[..., Any]:
        places = [definition.fields.index(field) for field in definition.writes]
        stages = _stages(definition, box)

        def run(*args: Any) -> Any:
            f = args[0] if definition.carries_f else None
            args = (*args, box)
            values = [_traceable(field, field.of(args)) for field in definition.fields]
            on_device = isinstance(f, jax.Array)
            rows = [self._run(definition, stage, f if on_device else None, values) for stage in stages]
            row = next((each for each in rows if each is not None), None)
            vectors = [values[i] for i in places]
            if row is None:
                return definition.outcome(vectors, None)
            refuse_traced(row)  # as it is under the caller's jit, even where x0 is not
            row = np.asarray(row, np.float64) if f is None or on_device else np.append(f, row)
            return definition.outcome(
                vectors, Packing(definition.totals, definition.capacity(args), definition.parts(args)).unpack(row)
            )

        return np.errstate(over="ignore")(run)

    def pyramids(self, backend: Backend, plan: Plan, weights: Array) -> Pyramids:
        return _jitted_pyramids(backend.device, plan, self._wide)

    def close(self) -> None:
        pass

    def _run(self, definition: Pass[..., Any], stage: _Stage, f: Any, values: list[Any]) -> Array:
        """Puts what it writes into `values`, and returns any totals."""
        writes = _places(definition, stage.writes)
        _retire_rows(definition, writes, values)
        donated = tuple(i for i in writes if self._is_spent(values[i], values))
        program = _program(definition, stage, self._real, self._wide, donated, self._backend.shardings)
        vectors, row = program(f, *values)
        for i, vector in zip(writes, vectors, strict=True):
            values[i] = vector
        return row

    def _is_spent(self, vector: Array, values: Sequence[Any]) -> bool:
        """Whether the pass may write over it."""
        uses = sum(each is vector for value in values for each in (value if isinstance(value, list) else [value]))
        return vector is not None and uses == 1 and self._backend.may_reuse(vector)


def _retire_rows(definition: Pass[..., Any], writes: Sequence[int], values: list[Any]) -> None:
    """A row that is about to be replaced counts for nothing. With a neighbour in its place, its memory is free."""
    written = {id(values[i]) for i in writes}
    for place, field in enumerate(definition.fields):
        if field.kind is Kind.ROWS:
            rows = values[place]
            values[place] = [rows[k - 1] if id(row) in written else row for k, row in enumerate(rows)]


def _traceable(field: Field, value: Any) -> Any:
    """A Python float takes the dtype of the vector that it meets, and one of NumPy's would not."""
    return float(value) if field.kind is Kind.REAL else value
