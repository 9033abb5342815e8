"""The cost of a row as the batch grows."""

import tracemalloc
from functools import partial

import numpy as np

import cbbgpu

from ..support import common
from .peers import ours
from .workloads import diffusion


def growth(sizes: tuple[int, ...]) -> None:
    batches = [diffusion(count, 0) for count in sizes]
    rows = []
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


if __name__ == "__main__":
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    growth((100, 1000) if quick else (100_000, 1_000_000))
