"""Theorem 3.1 and Table 2: CBB with m = 2 settles into a cycle of eight steps on diag(1, 5, 8)."""

from argparse import Namespace

import numpy as np

import cbbgpu
from cbbgpu._types import Array

from ..support import common

EIGENVALUES = np.array([1.0, 5.0, 8.0])
PAPER = {  # u0: the four inverse steps, and tau
    (1, 2, 3): (4.9103, 1.0000, 8.0000, 5.0008, 4.2186e-6),
    (1, 3, 2): (3.2088, 1.3409, 6.9100, 7.2058, 1.2890e-1),
    (2, 1, 3): (1.1099, 1.2764, 5.0197, 7.9938, 1.5024e-2),
    (2, 3, 1): (1.5797, 2.0807, 5.7248, 7.7683, 1.3706e-1),
    (3, 1, 2): (4.9846, 1.0026, 7.9086, 7.7458, 1.6018e-3),
    (3, 2, 1): (1.0015, 4.9912, 7.8776, 7.8866, 9.4127e-4),
}


def theorem(options: Namespace) -> None:
    g = np.array([18 * 3**0.5, 2 * 7**0.5, 1])
    steps: list[float] = []
    result = cbbgpu.quadratic(
        EIGENVALUES,
        np.zeros(3),
        g / EIGENVALUES,
        method="cbb",
        cycle=2,
        first_step=0.5,
        gtol=1e-6,
        rtol=1e-12,
        maxiter=8,
        callback=lambda state: steps.append(state.step),
    )
    rows = [
        ("inverse steps", "2, 2, 2, 2, 7, 7, 7, 7", ", ".join(f"{1 / step:.12g}" for step in steps)),
        ("shrinkage in 8 steps", f"9/49 = {9 / 49:.6f}", f"{np.linalg.norm(result.jac) / np.linalg.norm(g):.6f}"),
    ]
    common.print_table("Theorem 3.1", ("", "paper", "ours"), rows)


def limit_cycle(start: Array, cycles: int = 4000) -> tuple[Array, float]:
    """The inverse steps and tau, by the paper's recurrences (3.6) and (3.7) for the normalised squared gradient."""
    u = np.square(start, dtype=float)
    inverses = [u @ EIGENVALUES / u.sum()]
    u = u * (1 - EIGENVALUES / inverses[0]) ** 2
    for _ in range(cycles):
        factor = (1 - EIGENVALUES / inverses[-1]) ** 2
        u = u * factor
        inverses.append(u @ EIGENVALUES / u.sum())
        u = u * factor / (u @ factor)
    # The paper lists the two steps below the middle eigenvalue first.
    fours = [np.array(inverses[-8:][i : i + 4]) for i in range(4)]
    four = min(fours, key=lambda four: four[:2].max())
    return four, float(np.abs(np.prod(1 - EIGENVALUES[:, None] / four, axis=1)).max())


def table2(options: Namespace) -> None:
    rows = []
    for start, (*theirs, their_tau) in PAPER.items():
        ours, tau = limit_cycle(np.array(start))
        cells = (", ".join(f"{value:.4f}" for value in four) for four in (theirs, ours))
        rows.append((start, next(cells), f"{their_tau:.4e}", next(cells), f"{tau:.4e}"))
    common.print_table("Table 2", ("u0", "paper: inverse steps", "tau", "ours: inverse steps", "tau"), rows)
