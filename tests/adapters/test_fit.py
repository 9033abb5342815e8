"""`fit` on torch models, against least squares."""

import json
import shutil

import numpy as np
import pytest
import torch
from commands import DATA
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import cbbgpu
from benchmarks.clients import networks
from cbbgpu._adapters.torch_parameters import Parameters

RANDOM = np.random.default_rng(0)
DESIGN, TARGET = RANDOM.standard_normal((40, 3)), RANDOM.standard_normal(40)
SOLUTION = np.linalg.lstsq(np.c_[DESIGN, np.ones(40)], TARGET)[0]


@pytest.fixture
def model():
    torch.manual_seed(0)
    return torch.nn.Linear(3, 1).double()


def loss_of(model):
    return ((model(torch.tensor(DESIGN))[:, 0] - torch.tensor(TARGET)) ** 2).mean()


def weights(model):
    return np.r_[model.weight.detach()[0].numpy(), model.bias.detach().numpy()]


@pytest.mark.parametrize("form", ["parameters", "named_parameters", "groups", "module"])
@pytest.mark.parametrize("calls_backward", [False, True])
def test_the_model_ends_at_the_result(model, form, calls_backward):
    optimiser = torch.optim.LBFGS(model.parameters())

    def closure():
        optimiser.zero_grad()
        loss = loss_of(model)
        loss.backward()
        return loss

    given = {"groups": optimiser.param_groups, "module": model}.get(form) or getattr(model, form)()
    with torch.no_grad():
        result = cbbgpu.fit(given, closure if calls_backward else lambda: loss_of(model))
    assert result.success
    np.testing.assert_allclose(weights(model), SOLUTION, atol=1e-6)
    assert all(torch.equal(a, b) for a, b in zip(result.x, model.parameters(), strict=True))
    assert (result.fun, model.weight.grad) == (loss_of(model).item(), None)
    assert result.x[0].data_ptr() != model.weight.data_ptr()


def test_frozen_and_unused_parameters_stay_and_tied_ones_count_once(model):
    unused, twin, before = torch.ones(2, dtype=torch.float64, requires_grad=True), torch.nn.Linear(3, 1), weights(model)
    twin.weight, twin.bias = torch.nn.Parameter(model.weight.data), model.bias.requires_grad_(False)
    result = cbbgpu.fit(
        [*model.parameters(), *twin.parameters(), model.weight, unused], lambda: loss_of(model) + loss_of(twin)
    )
    assert (result.success, len(result.x), unused.tolist(), weights(model)[3]) == (True, 2, [1, 1], before[3])
    np.testing.assert_allclose(weights(model)[:3], np.linalg.lstsq(DESIGN, TARGET - before[3])[0], atol=1e-6)


@pytest.mark.parametrize("method", ["lbfgs", "acbb"])
@pytest.mark.parametrize("call", [1, 2, 5])
def test_after_an_exception_it_is_at_the_last_accepted_point(model, method, call):
    calls, accepted = iter(range(1, 99)), [weights(model)]

    def closure():
        if next(calls) == call:
            raise KeyboardInterrupt
        return loss_of(model)

    with pytest.raises(KeyboardInterrupt):
        cbbgpu.fit(model.parameters(), closure, method=method, callback=lambda _: accepted.append(weights(model)))
    np.testing.assert_array_equal(weights(model), accepted[-1])


def test_options_of_minimize(model):
    options = {"has_aux": True, "bounds": (0, None), "penalty": cbbgpu.L1((0, 100))}
    result = cbbgpu.fit(model.parameters(), lambda: (loss_of(model), 2 * loss_of(model)), **options)
    assert (result.success, result.aux.item(), result.aux.requires_grad) == (True, 2 * result.fun, False)
    assert weights(model).min() == weights(model)[3] == 0


def test_a_small_network_is_trained():
    torch.manual_seed(0)
    network, x = (
        torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)),
        torch.linspace(-3, 3, 64),
    )
    result = cbbgpu.fit(
        network.parameters(), lambda: (network(x[:, None])[:, 0] - x.sin()).square().mean(), maxiter=300
    )
    assert result.fun < 1e-5


def test_refusals(model):
    for closure, options, words in [
        (lambda: loss_of(model).detach(), {}, "does not depend"),
        (lambda: None, {}, "must return the loss"),
        (lambda: loss_of(model), {"backend": "cupy"}, "takes no backend"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            cbbgpu.fit(model.parameters(), closure, **options)
    with pytest.raises(ValueError, match="at least one parameter"):
        cbbgpu.fit(iter([]), pytest.fail)


def test_copying_x_into_a_model_is_pointed_to_fit(model):
    def loss(x):
        torch.nn.utils.vector_to_parameters(x, model.parameters())
        return loss_of(model)

    with pytest.raises(ValueError, match=r"cbbgpu\.fit"):
        cbbgpu.minimize(loss, torch.zeros(4, dtype=torch.float64))


def parameter(*shape):
    return torch.zeros(shape, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("ridge", [0, 3])  # with one, the weights are used outside the block too
def test_a_block_under_a_reentrant_checkpoint_is_trained(ridge):
    slopes, intercept, data = parameter(3), parameter(), torch.tensor(DESIGN, requires_grad=True)
    features = data * torch.ones(3)  # a graph from before the solve

    def closure():
        prediction = checkpoint(lambda rows: rows @ slopes, features, use_reentrant=True) + intercept
        misfit = ((prediction - torch.tensor(TARGET)) ** 2).sum()
        return misfit + ((ridge * slopes) ** 2).sum() if ridge else misfit

    result = cbbgpu.fit([slopes, intercept], closure)
    assert (result.success, data.grad, slopes.grad) == (True, None, None)
    rows = np.r_[np.c_[DESIGN, np.ones(40)], ridge * np.eye(3, 4)]
    np.testing.assert_allclose(np.r_[result.x], np.linalg.lstsq(rows, np.r_[TARGET, 0, 0, 0])[0], atol=1e-5)


@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_a_checkpoint_that_torch_cuts_off_is_refused_unless_it_is_frozen(model):
    shift = parameter()

    def closure():
        return (checkpoint(model, torch.tensor(DESIGN), use_reentrant=True) + shift).square().mean()

    with pytest.raises(ValueError, match="use_reentrant=False"):
        cbbgpu.fit([*model.parameters(), shift], closure)
    assert cbbgpu.fit([*model.requires_grad_(False).parameters(), shift], closure).success
    assert shift.item() == pytest.approx(-model(torch.tensor(DESIGN)).mean().item(), abs=1e-6)


def test_two_pairs_of_bounds_for_two_parameters():
    a, b = parameter(2), parameter(2)
    closure = lambda: ((a - 1) ** 2 + (b + 7) ** 2).sum()  # noqa: E731
    with pytest.raises(ValueError, match="ambiguous"):
        cbbgpu.fit([a, b], closure, bounds=[(0, None), (0, None)])
    cbbgpu.fit([a, b], closure, bounds={0: (0, None), 1: (0, None)})
    assert a.tolist() + b.tolist() == pytest.approx([1, 1, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    "clamp",
    [
        lambda p: p.detach().clamp_(min=-1),
        lambda p: p.data.clamp_(min=-1),
        lambda p: setattr(p, "data", p.data.clamp(min=-1)),
    ],
)
def test_a_closure_that_clamps_a_parameter(clamp):
    p = parameter(2)

    def drawn_to(centre):
        return lambda: (clamp(p), ((p - centre) ** 2).sum())[1]

    with pytest.raises(ValueError, match=r"changed a parameter in place.*bounds="):
        cbbgpu.fit([p], drawn_to(-7))
    assert cbbgpu.fit([p], drawn_to(5)).success  # a clamp that never acts does no harm


def test_off_the_host_a_change_is_remembered_until_the_end():
    p = parameter(2)
    parameters = Parameters([p])
    parameters._on_host = False
    scratch = [torch.empty_like(p.detach())]
    parameters.compare_with([torch.tensor([0, np.nan])], scratch)
    parameters.require_unchanged()
    parameters.compare_with([torch.ones(2)], scratch)
    parameters.compare_with([torch.zeros(2)], scratch)
    with pytest.raises(ValueError, match="bounds="):
        parameters.require_unchanged()


@pytest.mark.parametrize("view", [torch.t, torch.ravel, lambda w: w.view(3, 2)])
@pytest.mark.parametrize("order", [1, -1])
def test_a_weight_tied_to_a_view_of_another_counts_once(view, order):
    weight, target = parameter(2, 3), torch.arange(6.0).reshape(2, 3)
    twin = torch.nn.Parameter(view(weight.data))
    result = cbbgpu.fit(
        [weight, twin][::order], lambda: ((weight - target) ** 2).sum() + ((twin - 3 * view(target)) ** 2).sum()
    )
    assert (result.success, len(result.x)) == (True, 1)
    np.testing.assert_allclose(weight.detach(), 2 * target, atol=1e-6)


def test_parameters_may_interleave_but_not_overlap():
    table = torch.zeros(3, 2, dtype=torch.float64)
    left, right, top = (torch.nn.Parameter(view) for view in (table[:, 0], table[:, 1], table[0]))
    cbbgpu.fit([left, right], lambda: ((left - 1) ** 2 + (right - 2) ** 2).sum())
    np.testing.assert_allclose(table, [[1, 2]] * 3, atol=1e-6)
    for overlapping in ([right, left, top], [torch.nn.Parameter(torch.zeros(1).expand(3))]):
        with pytest.raises(ValueError, match="overlapping"):
            cbbgpu.fit(overlapping, pytest.fail)


def test_a_gradient_may_be_sparse_but_not_a_parameter():
    table = torch.nn.Embedding.from_pretrained(torch.zeros(3, 1), freeze=False, sparse=True)
    cbbgpu.fit(table, lambda: ((table(torch.tensor([0, 2])) - 3) ** 2).sum())
    np.testing.assert_allclose(table.weight.detach()[:, 0], [3, 0, 3], atol=1e-4)
    with pytest.raises(TypeError, match="sparse parameter"):
        cbbgpu.fit([torch.eye(2).to_sparse().requires_grad_()], pytest.fail)


def test_a_float32_pinn_goes_on_while_its_loss_falls():
    torch.manual_seed(3)
    layers = torch.nn.Linear(1, 20), torch.nn.Tanh(), torch.nn.Linear(20, 20), torch.nn.Tanh(), torch.nn.Linear(20, 1)
    network, (_, loss) = torch.nn.Sequential(*layers), networks.pinn(torch.float32)
    result = cbbgpu.fit(network.parameters(), lambda: loss(network), maxfun=600, history=True)
    assert result.fun < 0.9 * result.history.fun[-100]
    assert result.status == cbbgpu.Status.MAXFUN


def saved_pairs(path):
    with np.load(path) as saved:
        return json.loads(saved["header"].item())["settings"]["pairs"]


@pytest.mark.parametrize(
    ("size", "free", "options", "pairs"),
    [
        (4, 2**40, {}, 100),
        (4, 2**40, {"method": "lbfgs"}, 10),
        (2**22, 2**40, {}, 32),  # 1 GiB
        (2**10, 2**20, {}, 32),  # a quarter of what is free
        (2**10, 2**18, {}, 10),
    ],
)
def test_it_keeps_as_many_pairs_as_the_memory_allows(size, free, options, pairs, tmp_path, monkeypatch):
    monkeypatch.setattr("cbbgpu._backends.torch.TorchBackend.free_bytes", lambda _: free)
    x = torch.ones(size, requires_grad=True)
    cbbgpu.fit([x], lambda: x.cosh().sum(), maxiter=0, checkpoint=tmp_path / "run.npz", kernels="portable", **options)
    assert saved_pairs(tmp_path / "run.npz") == pairs


def test_a_checkpoint_from_when_it_kept_ten_pairs_resumes(model, tmp_path):
    path = shutil.copy(DATA / "checkpoint-v2-fit.npz", tmp_path)
    stopped = cbbgpu.fit(model.parameters(), lambda: loss_of(model), checkpoint=path, resume=True, maxiter=3)
    assert (stopped.nit, saved_pairs(path)) == (3, 10)
    assert cbbgpu.fit(model.parameters(), lambda: loss_of(model), checkpoint=path, resume=True).success
    np.testing.assert_allclose(weights(model), SOLUTION, atol=1e-6)


def test_off_the_host_the_operations_do_not_grow_with_the_tensors():
    class Counting(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += not function.is_view
            return function(*args, **kwargs or {})

    def operations(count):
        tensors = [parameter(2, 3) for _ in range(count)]
        for tensor in tensors:
            tensor.grad = torch.ones_like(tensor)
        parameters = Parameters(tensors)
        parameters._on_host = False
        x, out = (torch.ones(count, 2, 3, dtype=torch.float64).unbind() for _ in range(2))
        with Counting() as counting:
            parameters.move_to(x)
            parameters.compare_with(x, out)
            parameters.gather_gradients(out)
        assert all(torch.equal(tensor, gradient) for tensor, gradient in zip(tensors, out, strict=True))
        return counting.count

    assert 0 < operations(2) == operations(50) <= 10
