"""The solver's own time on JAX arrays, in JAX's own triads, and the vectors alive after an evaluation."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp

import cbbgpu
from cbbgpu._types import Array

from ..support import common

_CASES: dict[str, dict[str, Any]] = {"ACBB": {}, "ACBB, scalar bounds": {"bounds": (-1, 2)}}
_triad = jax.jit(lambda x, g, a: x - a * g)
_bowl = jax.jit(jax.value_and_grad(lambda x: ((1 + jnp.arange(x.size, dtype=x.dtype) % 1000) * (x - 1) ** 2).sum() / 2))


def triad_seconds(x: Array) -> float:
    g = x + 1
    return statistics.median(common.timed(lambda: _triad(x, g, 0.5).block_until_ready())[0] for _ in range(7))


def measure(x0: Array, options: dict[str, Any]) -> tuple[float, float]:
    """Own seconds per evaluation, and the most vectors alive besides x0."""
    watch = common.Stopwatch(lambda x: jax.block_until_ready(_bowl(x)))
    alive = []

    def objective(x: Array) -> Any:
        outcome = watch(x.block_until_ready())
        alive.append(sum(array.nbytes for array in jax.live_arrays()) / x0.nbytes - 1)
        return outcome

    cbbgpu.minimize(objective, x0, jac=True, gtol=0, maxfun=24, **options)
    return watch.between_calls(skip=4), max(alive)


def main() -> None:
    n = 10_000 if common.parser(__doc__).parse_args().quick else 10_000_000
    jax.config.update("jax_enable_x64", True)
    common.print_machine()
    rows = []
    for dtype in ("float64", "float32"):
        x0 = jnp.zeros(n, dtype)
        for name, options in _CASES.items():
            triad = triad_seconds(x0)
            own, vectors = measure(x0, options)
            rows.append((name, dtype, f"{1e3 * triad:.1f}", f"{own / triad:.2f}", f"{vectors:.1f}"))
    common.print_table(f"n = {n:,}", ("solver", "dtype", "triad, ms", "own triads per evaluation", "vectors"), rows)


if __name__ == "__main__":
    main()
