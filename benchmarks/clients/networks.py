"""Evaluations that `cbbgpu.fit` needs to reach the loss that `torch.optim.LBFGS` has after a fixed number.

Both keep their default of 100 pairs.
"""

import statistics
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


def losses(problem: Callable[[Any], tuple[int, Loss]], dtype: Any, seed: int, ours: bool, budget: int) -> list[float]:
    """At each evaluation, for a network with two hidden layers of 20."""
    torch.manual_seed(seed)
    (inputs, loss) = problem(dtype)
    nn = torch.nn
    seen = []
    network = nn.Sequential(nn.Linear(inputs, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)).to(dtype)

    def closure() -> Any:
        network.zero_grad()
        value = loss(network)
        value.backward()
        seen.append(value.item())
        return value

    if ours:
        cbbgpu.fit(network.parameters(), closure, maxfun=2 * budget, gtol=0)
    else:
        limits = {"max_iter": budget, "max_eval": budget, "tolerance_grad": 0, "tolerance_change": 0}
        torch.optim.LBFGS(network.parameters(), line_search_fn="strong_wolfe", **limits).step(closure)
    return seen


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    torch.set_num_threads(1)
    budget = 30 if quick else 400
    rows = []
    for problem in (regression, pinn):
        for dtype in (torch.float64, torch.float32):
            ratios = []
            for seed in range(1 if quick else 5):
                mine, theirs = (np.array(losses(problem, dtype, seed, ours, budget)) for ours in (True, False))
                reached = np.flatnonzero(mine <= theirs.min())
                ratios.append((1 + reached[0]) / (1 + theirs.argmin()) if reached.size else np.inf)
            rows.append(
                (problem.__name__, dtype, f"{statistics.median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}")
            )
    common.print_table(
        f"Our evaluations over torch's {budget}", ("problem", "dtype", "median", "range over seeds"), rows
    )


if __name__ == "__main__":
    main()
