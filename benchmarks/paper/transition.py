"""Table 1 and Figure 1: the cycle length at which CBB turns superlinear on a diagonal quadratic.

The gradient underflows within a few hundred iterations, so its components are carried as logarithms.
"""

from argparse import Namespace

import numpy as np

from cbbgpu._types import Array
from cbbgpu._watch.plots import new_figure

from ..support import common

PAPER = {2: 1, 3: 3, 4: 2, 5: 4, 6: 4, 8: 5, 10: 6, 12: 7, 14: 8}  # n: the least superlinear m
# For linear convergence, log(-log |g|) goes as log k, whose correlation with k is 0.87. A straight line has 1.
_SUPERLINEAR = 0.98
_LARGEST_LOG = 1e250


def log_factors(eigenvalues: Array, logs: Array) -> Array:
    """log |1 - a lambda_i| for the exact step a at a gradient exp(logs), with problems along the first axis.

    The factor is sum_j g_j^2 (lambda_j - lambda_i) / g.Ag. Its j = i term is exactly 0, so nothing cancels as
    g nears an eigenvector.
    """
    weights = 2 * (logs - logs.max(axis=1, keepdims=True))
    gaps = eigenvalues[:, None, :] - eigenvalues[:, :, None]
    terms = np.where(gaps == 0, -np.inf, weights[:, None, :])
    top = terms.max(axis=2)
    total = np.abs((np.exp(terms - top[..., None]) * gaps).sum(axis=2))
    return top + np.log(np.maximum(total, 1e-300) / (np.exp(weights) * eigenvalues).sum(axis=1, keepdims=True))


def log_norms(eigenvalues: Array, g: Array, cycle: int, iterations: int) -> Array:
    """log |g|_inf after each cycle, for each problem; NaN once the logarithm itself nears overflow."""
    logs = np.log(np.abs(g))
    factors = log_factors(eigenvalues, logs)
    norms = np.full((iterations // cycle, len(g)), np.nan)
    running = np.arange(len(g))
    for row in norms:
        before_last = logs + (cycle - 1) * factors
        logs = before_last + factors
        row[running] = logs.max(axis=1)
        keep = np.abs(logs).max(axis=1) < _LARGEST_LOG
        running = running[keep]
        logs = logs[keep]
        eigenvalues = eigenvalues[keep]
        if not running.size:
            break
        factors = log_factors(eigenvalues, before_last[keep])
    return norms


def _sample(n: int, matrices: int, starts: int) -> tuple[Array, Array]:
    random = np.random.default_rng(n)
    eigenvalues = np.repeat(n * (1 - random.random((matrices, n))), starts, axis=0)
    return eigenvalues, eigenvalues * random.uniform(-5, 5, eigenvalues.shape)


def _curve(norms: Array, cycle: int) -> tuple[Array, Array]:
    (cycles,) = np.nonzero(norms < -1)
    return (cycles + 1) * cycle, -np.log(-norms[cycles])


def correlation(n: int, cycle: int, matrices: int, starts: int) -> float:
    """The median over the sample of the correlation between k and -log(-log |g_k|)."""
    curves = (_curve(norms, cycle) for norms in log_norms(*_sample(n, matrices, starts), cycle, 1000 * n).T)
    return float(np.median([np.corrcoef(*curve)[0, 1] for curve in curves if len(curve[0]) > 2]))


def table1(options: Namespace) -> None:
    sizes, matrices, starts = ([2, 3, 4], 3, 2) if options.quick else (list(PAPER), 30, 5)
    rows = []
    for n in sizes:
        by_cycle = {cycle: correlation(n, cycle, matrices, starts) for cycle in range(1, n // 2 + 4)}
        least = 1 + max((cycle for cycle, r in by_cycle.items() if r > -_SUPERLINEAR), default=0)
        rows.append((n, PAPER[n], least, ", ".join(f"{r:.2f}" for r in by_cycle.values())))
    title = f"Table 1, from {matrices} matrices with {starts} starts each"
    common.print_table(title, ("n", "paper: superlinear from m", "ours", "correlation at m = 1, 2, ..."), rows)


def figure1(options: Namespace) -> None:
    figure = new_figure(10, 3.8)
    for panel, cycle, sizes in zip(figure.subplots(1, 2), (3, 4), (range(3, 7), range(6, 10)), strict=True):
        for n in sizes:
            norms = log_norms(*_sample(n, 1, 1), cycle, 300 if options.quick else 1500)[:, 0]
            panel.plot(*_curve(norms, cycle), label=f"n = {n}", linewidth=1)
        panel.set(title=f"m = {cycle}", xlabel="iteration", ylabel="-log(-log |g|)", ylim=(-60, 0))
        panel.legend()
    common.save(figure, options.out, "figure1.png")
