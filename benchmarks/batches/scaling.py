"""The cost of a row as the batch grows, and float32 fits whose variables differ a millionfold in size."""

import tracemalloc
from functools import partial

import numpy as np

import cbbgpu

from ..support import common
from .peers import ours
from .workloads import diffusion


def growth(sizes: tuple[int, ...]) -> None:
    batches, rows = [diffusion(count, 0) for count in sizes], []
    ours(diffusion(10, 0))
    rounds = [[common.timed(partial(ours, batch)) for batch in batches] for _ in range(2)]
    for count, batch, timings in zip(sizes, batches, zip(*rounds, strict=True), strict=True):
        seconds, run = min(timings, key=lambda each: each[0])
        tracemalloc.start()
        cbbgpu.minimize_batch(partial(batch.fun, np), batch.x0, batch.args, jac=True, bounds=batch.bounds, maxfun=3)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append(
            (
                f"{count:,}",
                *(f"{1e6 * each / count:.1f}" for each in (seconds, run.own_seconds)),
                f"{peak / count:,.0f}",
            )
        )
    common.print_table("Diffusion MRI, for each row", ("rows", "µs", "own µs", "bytes at the peak"), rows)


def in_raw_units(count: int) -> None:
    """A signal of 1,000 beside a rate of 0.001. Solved means an f within 0.1% of what float64 reaches from there."""
    batch = diffusion(count, 0, units=(1e3, 1, 1e-3, 1e-3))
    solve = partial(cbbgpu.minimize_batch, partial(batch.fun, np), jac=True, bounds=batch.bounds)
    single = solve(batch.x0.astype("float32"), batch.args[0].astype("float32"))
    x = single.x.astype(float)
    is_low = batch.fun(np, x, *batch.args)[0] <= 1.001 * solve(x, batch.args).fun
    shares = (f"{each.mean():.2%}" for each in (is_low, single.success, single.success & ~is_low))
    common.print_table(
        "The same in raw units and float32, by the default test",
        ("solved", "successes", "wrong ones", "evaluations"),
        [(*shares, f"{single.nfev.mean():.0f}")],
    )


if __name__ == "__main__":
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    in_raw_units(100 if quick else 20_000)
    growth((100, 1000) if quick else (100_000, 1_000_000))
