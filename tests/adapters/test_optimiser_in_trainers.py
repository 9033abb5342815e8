"""What other people's training loops expect of `cbbgpu.optim.LBFGS` and `fit`, because torch's own does it."""

import gc
import warnings

import numpy as np
import pytest
import torch

import cbbgpu
from cbbgpu.optim import LBFGS

INPUTS, TARGETS = (np.random.default_rng(width).standard_normal((40, width)) for width in (5, 2))
WEIGHTS = np.linalg.lstsq(INPUTS, TARGETS)[0].T


def loss_of(model):
    def closure():
        model.zero_grad()
        loss = (model(torch.tensor(INPUTS)) - torch.tensor(TARGETS)).square().sum()
        loss.backward()
        return loss

    return closure


def linear():
    torch.manual_seed(0)
    return torch.nn.Linear(5, 2, bias=False, dtype=torch.float64)


def by_steps(parameters, closure):
    LBFGS(parameters, max_iter=100, tolerance_change=0).step(closure)


BOTH = pytest.mark.parametrize("solve", [cbbgpu.fit, by_steps])


@pytest.mark.parametrize("tolerance", [0, -1])
def test_a_loop_that_ends_on_a_step_of_one_iteration_ends(tolerance):
    """As DeepXDE's does."""
    model = linear()
    optimiser = LBFGS(model.parameters(), tolerance_grad=tolerance, tolerance_change=tolerance)
    counts = [0]
    while len(counts) < 2 or counts[-1] != counts[-2] + 1:
        optimiser.step(loss_of(model))
        counts.append(optimiser.state_dict()["state"][0]["n_iter"])
        assert len(counts) < 30
    np.testing.assert_allclose(model.weight.detach(), WEIGHTS, atol=1e-8)


@pytest.mark.parametrize(("tolerance", "iterations"), [(0, 0), (-1, 1)])
def test_at_a_gradient_of_zero_it_counts_as_torch_does(tolerance, iterations):
    for kind in (LBFGS, torch.optim.LBFGS):
        x = torch.zeros(3, requires_grad=True)
        optimiser = kind([x], tolerance_grad=tolerance)
        optimiser.step(lambda x=x: (x @ x).backward() or 0.0)
        assert optimiser.state[x]["n_iter"] == iterations


def test_a_limit_need_not_be_whole():
    x = torch.ones(50, dtype=torch.float64, requires_grad=True)
    for options, count, expected in (({"max_eval": 7.5}, "func_evals", 8), ({"max_iter": 2.5}, "n_iter", 3)):
        optimiser = LBFGS([x], **{"max_eval": 99} | options)
        optimiser.step(lambda: (torch.logspace(0, 4, 50) * x**4).sum())
        assert optimiser.state[x][count] == expected


def mean_of_a_sum(x):
    terms = (x - torch.linspace(1, 2, 100_000, dtype=x.dtype)) ** 2
    terms.sum().backward()
    return terms.mean()


def at_new_points(x):
    return (x - torch.randn(20)).square().mean()


@pytest.mark.parametrize(("loss", "words"), [(mean_of_a_sum, "check the gradient"), (at_new_points, "differs between")])
def test_a_closure_that_stalls_it_is_named_as_fit_names_it(loss, words):
    torch.manual_seed(0)
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    assert words in cbbgpu.fit([x], lambda: loss(x)).message
    optimiser = LBFGS([x])
    with pytest.warns(RuntimeWarning, match=words):
        for _ in range(20):
            optimiser.step(lambda: loss(x))


@BOTH
def test_a_lazy_module(solve):
    model = torch.nn.ModuleList([torch.nn.LazyLinear(2, bias=False, dtype=torch.float64), torch.nn.LazyLinear(3)])
    solve(model.parameters(), loss_of(model[0]))
    np.testing.assert_allclose(model[0].weight.detach(), WEIGHTS, atol=1e-5)


@BOTH
@pytest.mark.parametrize("way", ["assigns", "copies", "slices", "writes through NumPy"])
def test_a_closure_that_fills_grad_itself(solve, way):
    x = torch.zeros(2, 5, dtype=torch.float64, requires_grad=True)
    x.grad = torch.zeros_like(x)
    buffer = x.grad.numpy()

    def closure():
        residuals = INPUTS @ x.detach().numpy().T - TARGETS
        g = torch.tensor(2 * residuals.T @ INPUTS)
        if way == "assigns":
            x.grad = g
        elif way == "copies":
            x.grad.copy_(g)
        elif way == "slices":
            x.grad[:] = g
        else:
            buffer[:] = g.numpy()
        return np.sum(residuals**2)

    solve([x], closure)
    np.testing.assert_allclose(x.detach(), WEIGHTS, atol=1e-5)


@BOTH
def test_a_stale_grad_is_not_taken_for_the_closures(solve):
    x = torch.zeros(2, requires_grad=True)
    x.grad = old = torch.ones(2)
    with pytest.raises(ValueError, match="does not depend on the parameters"):
        solve([x], lambda: (x.detach() - 1).square().sum())
    assert old.tolist() == [1, 1]


def test_a_compiled_step():
    model = linear()
    optimiser = LBFGS(model.parameters(), max_iter=100)
    with warnings.catch_warnings(action="ignore"):  # torch's own, about its compiler
        torch.compile(lambda: optimiser.step(loss_of(model)), backend="eager")()
    np.testing.assert_allclose(model.weight.detach(), WEIGHTS, atol=1e-5)


def test_a_grad_scaler_is_refused_by_name():
    x = torch.ones(2, requires_grad=True)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(x @ x).backward()
    with pytest.raises(TypeError, match=r"GradScaler.*16-mixed"):
        scaler.step(LBFGS([x]))


def optimiser_job(x, **options):
    optimiser = LBFGS([x], history_size=3, **options)

    def closure():
        optimiser.zero_grad()
        return torch.cosh(x - 1).sum()

    for _ in range(3):
        optimiser.step(closure)


def below(x):
    return cbbgpu.Constraint(torch.sum, upper=x.numel() / 2)


JOBS = {
    "optimiser": optimiser_job,
    "optimiser with Grid": lambda x: optimiser_job(x, precondition=cbbgpu.Grid()),
    "fit": lambda x: cbbgpu.fit([x], lambda: torch.cosh(x - 1).sum(), method=cbbgpu.LBFGS(pairs=3)),
    "minimize": lambda x: cbbgpu.minimize(lambda x: torch.cosh(x - 1).sum(), x.detach(), history=True),
    "constraints": lambda x: cbbgpu.minimize(lambda x: torch.cosh(x - 1).sum(), x.detach(), constraints=below(x)),
    "batch": lambda x: cbbgpu.minimize_batch(lambda x: torch.cosh(x - 1).sum(1), x.detach()),
    "quadratic": lambda x: cbbgpu.quadratic(lambda v: 2 * v, x.detach() + 1),
}


@pytest.mark.parametrize("side", [64, 128])  # the portable kernels, and the fused ones
@pytest.mark.parametrize("job", JOBS)
def test_a_job_leaves_no_vector_to_the_cycle_collector(job, side):
    def vectors():
        tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
        return sum(tensor.numel() >= side * side for tensor in tensors)

    JOBS[job](torch.zeros(side, side, requires_grad=True))  # imports and compiles
    gc.collect()
    gc.disable()
    try:
        before = vectors()
        JOBS[job](torch.zeros(side, side, requires_grad=True))
        assert vectors() == before
    finally:
        gc.enable()
