"""`fit` on torch models, against least squares."""

import numpy as np
import pytest
import torch

import cbbgpu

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
