"""Evaluations to reach the loss that `torch.optim.LBFGS` has after a fixed number.

They are counted for one `cbbgpu.fit`, and for `cbbgpu.optim.LBFGS` in steps of 20 iterations. All keep 100 pairs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import cbbgpu

from ..support import common

Loss = Callable[[Any], Any]


def regression(dtype: Any) -> tuple[int, Loss]:
    x = 4 * torch.rand(256, 2, dtype=dtype) - 2
    y = (2 * x[:, 0]).sin() * x[:, 1].cos()
    return 2, lambda network: (network(x)[:, 0] - y).square().mean()


def pinn(dtype: Any) -> tuple[int, Loss]:
    """-u'' = pi^2 sin(pi x) on (-1, 1), with u = 0 at both ends."""
    x = torch.linspace(-1, 1, 100, dtype=dtype)[:, None].requires_grad_()

    def loss(network: Any) -> Any:
        u = network(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (bend + torch.pi**2 * (torch.pi * x).sin()).square().mean() + u[[0, -1]].square().sum()

    return 1, loss


def losses(problem: Callable[[Any], tuple[int, Loss]], dtype: Any, seed: int, solver: str, budget: int) -> list[float]:
    """At each evaluation, for a network with two hidden layers of 20."""
    torch.manual_seed(seed)
    inputs, loss = problem(dtype)
    nn = torch.nn
    seen = []
    network = nn.Sequential(nn.Linear(inputs, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)).to(dtype)

    def closure() -> Any:
        network.zero_grad()
        value = loss(network)
        value.backward()
        seen.append(value.item())
        return value

    if solver == "fit":
        cbbgpu.fit(network.parameters(), closure, maxfun=2 * budget, gtol=0)
    elif solver == "steps":
        optimiser = cbbgpu.optim.LBFGS(network.parameters(), tolerance_grad=0, tolerance_change=0)
        while len(seen) < 2 * budget:
            optimiser.step(closure)
    else:
        limits = {"max_iter": budget, "max_eval": budget, "tolerance_grad": 0, "tolerance_change": 0}
        torch.optim.LBFGS(network.parameters(), line_search_fn="strong_wolfe", **limits).step(closure)
    return seen


def evaluations(problem: Callable[[Any], tuple[int, Loss]], dtype: Any, seed: int, budget: int) -> list[float]:
    """Of torch, of `fit` and of the steps."""
    runs = [np.array(losses(problem, dtype, seed, solver, budget)) for solver in ("torch", "fit", "steps")]
    reached = (np.flatnonzero(run <= runs[0].min()) for run in runs)
    return [1.0 + places[0] if places.size else np.inf for places in reached]


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    torch.set_num_threads(1)
    budget = 30 if quick else 400
    rows = []
    for problem in (regression, pinn):
        for dtype in (torch.float64, torch.float32):
            counts = np.array([evaluations(problem, dtype, seed, budget) for seed in range(1 if quick else 5)])
            theirs, fit, steps = counts.T
            ratios = fit / theirs, steps / theirs, steps / fit
            rows.append((problem.__name__, dtype, *map(common.median_and_range, ratios)))
    headings = "problem", "dtype", "fit over torch", "steps over torch", "steps over fit"
    common.print_table(
        f"Evaluations to torch's loss after {budget}: the median over seeds, and the range", headings, rows
    )


if __name__ == "__main__":
    main()
