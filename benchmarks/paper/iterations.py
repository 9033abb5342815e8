"""Table 3: iterations of BB, CBB(m) and the adaptive rule on random diagonal quadratics."""

import statistics
from argparse import Namespace
from typing import Any

import numpy as np

import cbbgpu

from ..support import common

COLUMNS: dict[str, dict[str, Any]] = {
    "BB": {"method": "bb"},
    **{f"m = {cycle}": {"method": "cbb", "cycle": cycle} for cycle in range(2, 8)},
    **{f"adaptive {most}": {"method": "acbb", "cycle": most} for most in (5, 10)},
}
F = None  # more than 9,999 iterations
PAPER: dict[tuple[int, int], tuple[int | None, ...]] = {  # by the powers of ten of n and of the condition number
    (2, 2): (147, 219, 156, 145, 150, 160, 166, 136, 134),
    (2, 3): (505, 2715, 468, 364, 376, 395, 412, 367, 349),
    (2, 4): (1509, F, 1425, 814, 852, 776, 628, 878, 771),
    (2, 5): (5412, F, 5415, 3074, 1670, 1672, 1157, 2607, 1915),
    (3, 2): (147, 274, 160, 158, 162, 166, 181, 150, 145),
    (3, 3): (505, 1756, 548, 504, 493, 550, 540, 481, 460),
    (3, 4): (1609, F, 1862, 1533, 1377, 1578, 1447, 1470, 1378),
    (3, 5): (5699, F, 6760, 4755, 3506, 3516, 2957, 4412, 3187),
    (4, 2): (156, 227, 162, 166, 167, 170, 187, 156, 156),
    (4, 3): (539, 3200, 515, 551, 539, 536, 573, 497, 505),
    (4, 4): (1634, F, 1823, 1701, 1782, 1747, 1893, 1587, 1517),
    (4, 5): (6362, F, 6779, 5194, 4965, 4349, 4736, 4687, 4743),
}
_RUNS = 10
_LIMIT = 9999
_TOLERANCE = 1e-8


def iterations(n: int, condition: float, seed: int, **method: Any) -> int | None:
    """To the paper's test on the 2-norm of the gradient."""
    random = np.random.default_rng([n, int(condition), seed])
    diagonal = np.concatenate([[1], random.uniform(1, condition, n - 2), [condition]])

    def stop_in_2_norm(state: Any) -> None:
        if state.grad_norm <= _TOLERANCE and np.linalg.norm(diagonal * state.x) <= _TOLERANCE:
            raise StopIteration

    x0 = random.uniform(-5, 5, n)
    result = cbbgpu.quadratic(diagonal, np.zeros(n), x0, gtol=0, maxiter=_LIMIT, callback=stop_in_2_norm, **method)
    return result.nit if np.linalg.norm(result.jac) <= _TOLERANCE else F


def mean_iterations(n: int, condition: float, **method: Any) -> int | None:
    counts = []
    for seed in range(_RUNS):
        if (count := iterations(n, condition, seed, **method)) is None:
            return F
        counts.append(count)
    return round(statistics.mean(counts))


def table3(options: Namespace) -> None:
    rows = []
    ratios = []
    for (size, condition), theirs in list(PAPER.items())[: 1 if options.quick else None]:
        ours = [mean_iterations(10**size, 10**condition, **method) for method in COLUMNS.values()]
        pairs = list(zip(ours, theirs, strict=True))
        ratios += [a / b for a, b in pairs if a and b]
        rows.append((f"1e{size}", f"1e{condition}", *(f"{a or 'F'} ({b or 'F'})" for a, b in pairs)))
    common.print_table("Table 3: ours (the paper's)", ("n", "condition", *COLUMNS), rows)
    close = sum(0.75 <= ratio <= 1.25 for ratio in ratios)
    print(f"\n{close} of {len(ratios)} cells within 25%; ours over theirs from {min(ratios):.2f} to {max(ratios):.2f}")
