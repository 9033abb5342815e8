"""`cbbgpu.optim.LBFGS`, by hand and under trainers."""

import copy
import inspect
import io

import numpy as np
import pytest
import scipy.optimize
import torch
from commands import DATA, output

import cbbgpu
from cbbgpu.optim import LBFGS

A = np.random.default_rng(0).standard_normal((60, 30)) * np.geomspace(1, 30, 30)
B = np.random.default_rng(1).standard_normal(60)
SOLUTION = np.linalg.lstsq(A, B)[0]
EXACT = {"tolerance_grad": 0, "tolerance_change": 0}


class Regression:
    def __init__(self, dtype=torch.float64):
        self.parts = [torch.zeros(size, dtype=dtype, requires_grad=True) for size in (10, 20)]
        self.A, self.b = (torch.tensor(each, dtype=dtype) for each in (A, B))
        self.losses = []

    @property
    def x(self):
        return torch.cat(self.parts).detach().numpy()

    def __call__(self):
        loss = (self.A @ torch.cat(self.parts) - self.b).square().sum()
        self.losses.append(loss)
        return loss


def test_it_has_torchs_arguments_and_does_not_bring_torch_in():
    ours, theirs = (inspect.signature(kind).parameters.values() for kind in (LBFGS, torch.optim.LBFGS))
    assert [(each.name, each.default) for each in ours][:-2] == [(each.name, each.default) for each in theirs]
    code = "import sys, cbbgpu; print('torch' in sys.modules, cbbgpu.optim.LBFGS.__name__)"
    assert output("-c", code).split() == ["False", "LBFGS"]


def test_steps_follow_the_path_of_one_fit_and_return_the_first_loss():
    whole, stepped = Regression(), Regression()
    cbbgpu.fit(whole.parts, whole, maxiter=15, gtol=0)
    optimiser = LBFGS(stepped.parts, max_iter=5, max_eval=99, **EXACT)
    for _ in range(3):
        count = len(stepped.losses)
        assert optimiser.step(stepped) is stepped.losses[count]
    np.testing.assert_allclose(stepped.x, whole.x, atol=1e-5)
    assert optimiser.state[stepped.parts[0]] == {"n_iter": 15, "func_evals": len(whole.losses) + 2}


def test_it_stays_sound_when_the_closure_and_the_parameters_change():
    problem = Regression()
    optimiser = LBFGS(problem.parts, max_iter=200, **EXACT)
    for scale in (1, -1e3, 1e-3):
        problem.A = scale * torch.tensor(A)
        problem.parts[0].data = torch.ones(10, dtype=torch.float64)
        for _ in range(2):
            before = optimiser.step(problem)
            assert problem() <= before * (1 + 1e-15)  # a search goes by the slopes where f has no digit left
        np.testing.assert_allclose(scale * problem.x, SOLUTION, atol=1e-6)


def test_groups_have_their_own_bounds_which_may_change():
    problem = Regression()
    lower = torch.zeros(10)
    optimiser = LBFGS([{"params": problem.parts[:1], "bounds": (lower, None)}, {"params": problem.parts[1:]}], **EXACT)
    for least, most in ((0, np.inf), (0.125, 0.01)):
        lower.fill_(least)
        optimiser.param_groups[1]["bounds"] = None, most
        for _ in range(8):
            optimiser.step(problem)
        bounds = np.repeat([least, -np.inf], [10, 20]), np.repeat([np.inf, most], [10, 20])
        np.testing.assert_allclose(problem.x, scipy.optimize.lsq_linear(A, B, bounds, "bvls").x, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "iterations", "evaluations"),
    [
        ({"max_iter": 1}, [1], range(2, 9)),
        ({"max_eval": 12}, range(2, 12), [12]),
        ({"lr": 0}, [0], [1]),
        ({"tolerance_grad": 1e9}, [0], [1]),
        ({"tolerance_change": 1e9}, [1], range(2, 9)),
    ],
)
def test_each_limit_ends_a_step(options, iterations, evaluations):
    problem = Regression()
    optimiser = LBFGS(problem.parts, **options)
    optimiser.step(problem)
    assert optimiser.state[problem.parts[0]]["n_iter"] in iterations
    assert len(problem.losses) in evaluations


def test_lr_scales_the_first_trial():
    def first_trial(lr):
        x, seen = torch.ones(3, requires_grad=True), []
        LBFGS([x], lr=lr).step(lambda: (seen.append(x[0].item()), (x - 5).square().sum())[1])
        return seen[1] - 1

    assert first_trial(0.25) == pytest.approx(first_trial(1) / 4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("by", ["state_dict", "deepcopy"])
def test_it_resumes_to_the_same_bits(dtype, by):
    problem = Regression(dtype)
    optimiser = LBFGS(problem.parts, max_iter=7, history_size=4, **EXACT)
    optimiser.step(problem)
    problem.losses.clear()
    twin, resumed = copy.deepcopy((problem, optimiser))
    if by == "state_dict":
        torch.save(optimiser.state_dict(), file := io.BytesIO())
        resumed = LBFGS(twin.parts)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(2):
        optimiser.step(problem)
        resumed.step(twin)
    assert twin.x.tobytes() == problem.x.tobytes()


def test_options_of_numpys_types_survive_a_weights_only_load():
    def optimiser_of(x, **options):
        return LBFGS([{"params": [x], "bounds": options.pop("bounds", None)}], **options)

    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    saved = optimiser_of(x, bounds=(np.array([-1.0, -2]), np.log(2)), lr=np.float32(1), max_iter=np.int64(30))
    torch.save(saved.state_dict(), file := io.BytesIO())
    resumed = optimiser_of(x)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed.step(lambda: ((x - torch.tensor([3.0, -3])) ** 2).sum())
    assert x.tolist() == [np.log(2), -2]


def test_a_stored_state_opens():
    """It was saved after one step of 7 iterations with 4 pairs, together with the parameters."""
    stored, problem, unbroken = torch.load(DATA / "optimiser-v1.pt", weights_only=True), Regression(), Regression()
    problem.parts = stored["parameters"]
    optimiser = LBFGS(problem.parts)
    optimiser.load_state_dict(stored["optimiser"])
    optimiser.step(problem)
    LBFGS(unbroken.parts, max_iter=14, max_eval=99, history_size=4).step(unbroken)
    np.testing.assert_allclose(problem.x, unbroken.x, atol=1e-5)


def test_after_an_exception_the_parameters_are_at_an_accepted_point_and_it_goes_on():
    problem = Regression()
    optimiser = LBFGS(problem.parts, max_iter=100, **EXACT)
    with pytest.raises(ZeroDivisionError):
        optimiser.step(lambda: problem() * (1 if len(problem.losses) < 9 else 1 / 0))
    assert problem() in problem.losses[1:8]
    optimiser.step(problem)
    np.testing.assert_allclose(problem.x, SOLUTION, atol=1e-6)


@pytest.mark.parametrize(
    ("group", "options", "words"),
    [
        ({"lr": 0.5}, {}, "lr must be the same in all"),
        ({"bounds": 0}, {}, r"must be \(lower, upper\)"),
        ({"bounds": (1, 0)}, {}, "no finite value"),
        ({}, {"history_size": 257}, "from 1 to 256"),
        ({}, {"lr": -1}, "lr must be"),
        ({}, {"line_search_fn": "armijo"}, "line_search_fn"),
        ({}, {"replicas": "yes"}, "replicas must be"),
    ],
)
def test_refusals(group, options, words):
    problem = Regression()
    with pytest.raises((ValueError, TypeError), match=words):
        LBFGS([{"params": problem.parts[:1]}, {"params": problem.parts[1:], **group}], **options).step(problem)


def test_the_state_of_torchs_own_is_refused():
    parts = Regression().parts
    with pytest.raises(ValueError, match="another optimiser"):
        LBFGS(parts).load_state_dict(torch.optim.LBFGS(parts).state_dict())


@pytest.mark.filterwarnings("ignore")  # the trainer's own
def test_under_skorch():
    import skorch

    layer = torch.nn.Linear(30, 1, bias=False).double()
    options = {"optimizer": LBFGS, "lr": 1, "batch_size": -1, "train_split": None, "max_epochs": 6, "verbose": 0}
    skorch.NeuralNetRegressor(layer, **options).fit(A, B[:, None])
    np.testing.assert_allclose(layer.weight.detach()[0], SOLUTION, atol=1e-3)


class Sheet:
    """A membrane under a load, held at its edges."""

    def __init__(self, side=40):
        self.parts = [torch.zeros(side, side, dtype=torch.float64, requires_grad=True)]

    def __call__(self):
        padded = torch.nn.functional.pad(self.parts[0], (1, 1, 1, 1))
        return sum(padded.diff(dim=axis).square().sum() for axis in (0, 1)) / 2 - self.parts[0].mean()

    def gradient_norm(self):
        return float(torch.autograd.grad(self(), self.parts)[0].abs().max())


def test_a_grid_is_learnt_across_steps_and_through_a_stored_state():
    plain, unbroken, restored = Sheet(), Sheet(), Sheet()
    LBFGS(plain.parts, max_iter=24, max_eval=99, **EXACT).step(plain)
    options = {"max_iter": 6, "max_eval": 99, "precondition": cbbgpu.Grid(), **EXACT}
    optimiser = LBFGS(unbroken.parts, **options)
    for _ in range(4):
        optimiser.step(unbroken)
    optimiser = LBFGS(restored.parts, **options)
    for _ in range(4):
        optimiser.step(restored)
        file = io.BytesIO()
        torch.save(optimiser.state_dict(), file)
        optimiser = LBFGS(restored.parts, **options)
        optimiser.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert unbroken.gradient_norm() < 1e-4 * plain.gradient_norm()
    assert torch.equal(restored.parts[0], unbroken.parts[0])
    assert copy.deepcopy(optimiser)._grid == cbbgpu.Grid()


def test_a_stored_state_with_a_grid_opens():
    """It was saved after one step of 5 iterations with 3 pairs, together with the parameters."""
    stored, problem, unbroken = torch.load(DATA / "optimiser-v2.pt", weights_only=True), Sheet(16), Sheet(16)
    problem.parts = stored["parameters"]
    optimiser = LBFGS(problem.parts, precondition=cbbgpu.Grid())
    optimiser.load_state_dict(stored["optimiser"])
    optimiser.step(problem)
    LBFGS(unbroken.parts, max_iter=10, max_eval=99, history_size=3, precondition=cbbgpu.Grid(), **EXACT).step(unbroken)
    np.testing.assert_allclose(problem.parts[0].detach(), unbroken.parts[0].detach(), atol=1e-7)


def test_fit_takes_a_grid():
    counts = []
    for precondition in (None, cbbgpu.Grid()):
        problem = Sheet()
        counts.append(cbbgpu.fit(problem.parts, problem, precondition=precondition, gtol=1e-10).nfev)
        assert problem.gradient_norm() <= 1e-10
    assert counts[1] < counts[0] / 2
