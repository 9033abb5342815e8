"""`minimize_batch` under `jax.jit`, against the L-BFGS of optimistix and of optax under `jit` and `vmap`.

All differentiate the same f, and stop a row at the same gradient norm. Times leave out compilation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix

import cbbgpu
from cbbgpu._types import Array

from ..support import common
from .workloads import WORKLOADS, Batch, is_solved

_MOST_STEPS = 1000


def ours(batch: Batch, x0: Array, *args: Array) -> Array:
    return cbbgpu.minimize_batch(
        lambda *given: batch.fun(jnp, *given)[0], x0, args, gtol=batch.gtol, maxiter=_MOST_STEPS
    ).x


def _of_one_row(batch: Batch, args: tuple[Array, ...]) -> Callable[[Array], Array]:
    return lambda x: batch.fun(jnp, x[None], *(arg[None] for arg in args))[0][0]


def by_optax(batch: Batch, x0: Array, *args: Array) -> Array:
    f = _of_one_row(batch, args)
    solver = optax.lbfgs()

    def step(carried: Any) -> Any:
        x, state = carried
        value, g = optax.value_and_grad_from_state(f)(x, state=state)
        updates, state = solver.update(g, state, x, value=value, grad=g, value_fn=f)
        return optax.apply_updates(x, updates), state

    def goes_on(carried: Any) -> Array:
        count, g = (optax.tree.get(carried[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < _MOST_STEPS) & (abs(g).max() > batch.gtol))

    return jax.lax.while_loop(goes_on, step, (x0, solver.init(x0)))[0]


def by_optimistix(batch: Batch, x0: Array, *args: Array) -> Array:
    class ToGradientNorm(optimistix.LBFGS):  # type: ignore[misc]
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            return ~state.first_step & (abs(state.f_info.grad).max() <= batch.gtol), optimistix.RESULTS.successful

    f = _of_one_row(batch, args)
    return optimistix.minimise(lambda x, _: f(x), ToGradientNorm(0, 0), x0, max_steps=_MOST_STEPS, throw=False).value


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    jax.config.update("jax_enable_x64", True)
    common.print_machine()
    rows = []
    for name, (make, count) in [("decays", (WORKLOADS["decays"][0], 8))] if quick else WORKLOADS.items():
        batch = make(count, 0)
        cells = []
        if batch.bounds is None:
            given = [jnp.asarray(each) for each in (batch.x0, *batch.args)]
            for solve in (
                partial(ours, batch),
                *(jax.vmap(partial(peer, batch)) for peer in (by_optimistix, by_optax)),
            ):
                run = partial(
                    lambda compiled, *args: np.asarray(compiled(*args)), jax.jit(solve).lower(*given).compile(), *given
                )
                seconds, x = min((common.timed(run) for _ in range(2)), key=lambda each: each[0])
                cells.append(f"{seconds:.2f}, {is_solved(batch, x).mean():.1%}")
            rows.append((name, *cells))
    common.print_table("Seconds, and the share solved", ("workload", "cbbgpu", "optimistix", "optax"), rows)


if __name__ == "__main__":
    main()
