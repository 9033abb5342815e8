"""The solver's own time on JAX arrays: ACBB's in JAX's own triads, and L-BFGS's over the fused kernels' on NumPy."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cbbgpu
from cbbgpu._types import Array

from ..support import common

_CASES: dict[str, dict[str, Any]] = {"ACBB": {}, "ACBB, scalar bounds": {"bounds": (-1, 2)}}
_LBFGS: dict[str, Any] = {"jac": True, "method": "lbfgs", "gtol": 0, "maxfun": 24}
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


def compare_acbb(n: int, rounds: int) -> None:
    """The triad is timed in turn with the solver, since the machine's speed drifts."""
    rows = []
    for dtype in ("float64", "float32"):
        x0 = jnp.zeros(n, dtype)
        for name, options in _CASES.items():
            triads, own, vectors = np.transpose([(triad_seconds(x0), *measure(x0, options)) for _ in range(rounds)])
            ratios = common.median_and_range(own / triads)
            rows.append((name, dtype, f"{1e3 * np.median(triads):.1f}", ratios, f"{vectors.max():.1f}"))
    common.print_table(f"n = {n:,}", ("solver", "dtype", "triad, ms", "own triads per evaluation", "vectors"), rows)


def own_seconds_of_lbfgs(xp: Any, n: int, dtype: str) -> float:
    """Once all ten pairs are stored."""
    curvatures = xp.asarray((1 + np.arange(n) % 1000).astype(dtype))

    def bowl(x: Array) -> Any:
        g = curvatures * (x - 1)
        return jax.block_until_ready(((g * (x - 1)).sum() / 2, g))

    watch = common.Stopwatch(bowl)
    cbbgpu.minimize(lambda x: watch(jax.block_until_ready(x)), xp.zeros(n, dtype), **_LBFGS)
    return watch.between_calls(skip=13)


def compare_lbfgs(sizes: list[int], rounds: int) -> None:
    rows = []
    for n in sizes:
        pairs = [[own_seconds_of_lbfgs(xp, n, "float64") for xp in (np, jnp)] for _ in range(rounds)]
        on_numpy, on_jax = 1e3 * np.median(pairs, axis=0)
        ratios = common.median_and_range(slow / fast for fast, slow in pairs)
        rows.append((f"{n:,}", f"{on_numpy:.0f}", f"{on_jax:.0f}", ratios))
    common.print_table("L-BFGS's own time in float64", ("n", "NumPy, ms", "JAX, ms", "ratio"), rows)


def main() -> None:
    is_quick = common.parser(__doc__).parse_args().quick
    n = 10_000 if is_quick else 10_000_000
    rounds = 1 if is_quick else 5
    jax.config.update("jax_enable_x64", True)
    common.print_machine()
    compare_acbb(n, rounds)
    compare_lbfgs([n] if is_quick else [n // 5, n], rounds)


if __name__ == "__main__":
    main()
