"""torch and JAX on a real card. Each test also runs on the CPU, so that a failure on CUDA is not the test's own."""

import contextlib
import os
import weakref

import jax
import numpy as np
import pytest
import scipy.optimize
import torch
from commands import output

import cbbgpu
from cbbgpu._backends import to_numpy

ON_A_CARD = [pytest.mark.gpu, pytest.mark.card]
SIZE = 20_003
CENTRE = np.linspace(-2, 2, SIZE)
CURVATURES = np.geomspace(1, 100, SIZE)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=ON_A_CARD)])
def torch_device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs torch for CUDA")
    return torch.device(request.param)


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=ON_A_CARD)])
def jax_device(request):
    jax.config.update("jax_enable_x64", True)
    if request.param not in ("cpu", jax.default_backend()):
        pytest.skip("needs JAX for CUDA")
    return jax.devices(request.param)[0]


@pytest.fixture(params=["default stream", "another stream"])
def stream(request, torch_device):
    is_other = request.param == "another stream" and torch_device.type == "cuda"
    with torch.cuda.stream(torch.cuda.Stream()) if is_other else contextlib.nullcontext():
        yield


def filled_late(values, device):
    """A tensor that holds NaN for some milliseconds more, to any stream that does not wait for the current one."""
    source = torch.tensor(values, device=device)
    tensor = torch.full_like(source, np.nan)
    if device.type == "cuda":
        torch.cuda.synchronize()
        torch.cuda._sleep(100_000_000)  # clock cycles
    return tensor.copy_(source)


def bowl(x, centre, curvatures):
    g = curvatures * (x - centre)
    return (g * (x - centre)).sum() / 2, g


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
@pytest.mark.parametrize("has_autodiff", [False, True])
def test_torch_solves_on_its_current_stream(torch_device, stream, method, has_autodiff):
    args = torch.tensor(CURVATURES, device=torch_device), filled_late(CENTRE, torch_device)
    fun, jac = ((lambda *args: bowl(*args)[0]), None) if has_autodiff else (bowl, True)
    x0 = torch.zeros(SIZE, dtype=torch.float64, device=torch_device)
    result = cbbgpu.minimize(fun, x0, args[::-1], jac=jac, method=method, bounds=(-1, None))
    assert (result.success, result.kernels, result.x.device.type) == (True, "fused", torch_device.type)
    np.testing.assert_allclose(to_numpy(result.x), np.maximum(CENTRE, -1), atol=1e-4)


def test_tensors_that_are_still_being_filled_move_to_another_backend(torch_device, stream):
    backend = "cupy" if torch_device.type == "cuda" else "numpy"
    result = cbbgpu.minimize(
        bowl, np.zeros(SIZE), (filled_late(CENTRE, torch_device), CURVATURES), jac=True, backend=backend
    )
    np.testing.assert_allclose(result.to_numpy().x, CENTRE, atol=1e-4)


def test_a_torch_solve_exports_no_vector_twice(torch_device, monkeypatch):
    exported = []
    export = torch.Tensor.__dlpack__

    def counting(tensor, *args, **options):
        exported.extend([(tensor.data_ptr(), tensor.shape, tensor.dtype)] * (tensor.ndim > 0))
        return export(tensor, *args, **options)

    monkeypatch.setattr(torch.Tensor, "__dlpack__", counting)
    x0, *args = (torch.tensor(each, device=torch_device) for each in (0 * CENTRE, CENTRE, CURVATURES))
    assert cbbgpu.minimize(bowl, x0, tuple(args), jac=True, method="lbfgs").nfev > 10
    assert len(exported) == len(set(exported))
    assert bool(exported) == (torch_device.type == "cuda")


def test_a_torch_batch(torch_device, stream):
    centres = filled_late(CENTRE[:3000].reshape(-1, 3), torch_device)
    result = cbbgpu.minimize_batch(lambda x, centre: torch.cosh(x - centre).sum(1), torch.zeros_like(centres), centres)
    assert (bool(result.success.all()), result.kernels) == (True, "fused")
    np.testing.assert_allclose(to_numpy(result.x).ravel(), CENTRE[:3000], atol=1e-4)


@pytest.mark.parametrize("interface", ["fit", "optimiser"])
def test_a_torch_model_reaches_least_squares(torch_device, stream, interface):
    inputs, targets = (np.random.default_rng(width).standard_normal((50, width)) for width in (6, 2))
    on_device = torch.tensor(inputs, device=torch_device), filled_late(targets, torch_device)
    model = torch.nn.Linear(6, 2, bias=False, device=torch_device, dtype=torch.float64)

    def closure():
        model.zero_grad()
        loss = (model(on_device[0]) - on_device[1]).square().sum()
        loss.backward()
        return loss

    if interface == "fit":
        assert cbbgpu.fit(model.parameters(), closure).success
    else:
        cbbgpu.optim.LBFGS(model.parameters(), max_iter=100, tolerance_change=0).step(closure)
    np.testing.assert_allclose(to_numpy(model.weight).T, np.linalg.lstsq(inputs, targets)[0], atol=1e-5)


def autocast(device):
    return torch.autocast(device.type, torch.bfloat16)


@pytest.mark.parametrize("interface", ["fit", "optimiser"])
def test_a_torch_model_moves_inside_autocast(torch_device, interface):
    inputs = torch.tensor(np.random.default_rng(0).standard_normal((50, 3)), dtype=torch.float32, device=torch_device)
    model = torch.nn.Linear(3, 1, bias=False, device=torch_device)

    def closure():
        return (model(inputs)[:, 0] - 2 * inputs.sum(1)).square().mean()

    with autocast(torch_device):
        with torch.no_grad():
            closure()  # which leaves a cast of the weights that has no graph
        if interface == "fit":
            cbbgpu.fit(model, closure)
        else:
            cbbgpu.optim.LBFGS(model.parameters()).step(closure)
        assert closure() < 1e-3
    np.testing.assert_allclose(to_numpy(model.weight), 2, atol=0.03)


def test_autodiff_inside_autocast_keeps_no_x(torch_device):
    matrix = torch.diag(torch.logspace(0, 1, 20, device=torch_device))
    casts = []

    def fun(x):
        assert not any(cast() for cast in casts[:-1])
        product = x @ matrix
        casts.append(weakref.ref(x))
        return (product.float() - 1).square().sum()

    with autocast(torch_device):
        assert cbbgpu.minimize(fun, torch.zeros(20, device=torch_device), maxfun=20).nfev > 5


def test_our_own_products_ignore_autocast(torch_device):
    random = np.random.default_rng(0)
    rows, b = random.standard_normal((2, 6)), random.standard_normal(6)
    matrix = rows.T @ rows + np.eye(6)
    zeros = torch.zeros(6, device=torch_device)
    with autocast(torch_device):
        solved = cbbgpu.quadratic(matrix, torch.tensor(b).to(zeros))
        plane = scipy.optimize.LinearConstraint(rows, 1, 1)
        shortest = cbbgpu.minimize(lambda x: x.square().sum(), zeros, constraints=plane)
    np.testing.assert_allclose(to_numpy(solved.x), np.linalg.solve(matrix, b), atol=1e-4)
    np.testing.assert_allclose(rows @ to_numpy(shortest.x), 1, atol=1e-5)


def test_nor_does_it_reach_the_backward_pass(torch_device):
    matrix = torch.tensor(np.random.default_rng(0).standard_normal((9, 4))).to(torch_device, torch.float32)

    def fun(x):
        with torch.autocast(torch_device.type, enabled=False):
            return (x @ matrix.T - 1).square().sum()

    with autocast(torch_device):
        result = cbbgpu.minimize(fun, torch.zeros(2, 4, device=torch_device), maxiter=0)
    np.testing.assert_allclose(to_numpy(result.jac[0]), to_numpy(-2 * matrix.sum(0)), rtol=1e-5)


@pytest.mark.parametrize("narrow", ["bfloat16", "float16"])
def test_a_narrow_loss_needs_no_other_library(torch_device, narrow):
    code = f"""
import sys
sys.modules["ml_dtypes"] = None  # which JAX brings, and which teaches NumPy and CuPy bfloat16
import torch, cbbgpu
loss = lambda x: (x - 2).square().sum(-1).to(torch.{narrow})
x0 = torch.zeros(2, 3, device={torch_device.type!r})
print(cbbgpu.minimize(loss, x0[0]).x.mean().item(), cbbgpu.minimize_batch(loss, x0, kernels="portable").x.mean().item())
"""
    assert [*map(float, output("-c", code).split())] == pytest.approx([2, 2], abs=1e-2)


def test_one_rank_of_nccl_or_gloo(torch_device, tmp_path):
    code = f"""
import torch, torch.distributed as dist, cbbgpu
device = torch.device({torch_device.type!r})
dist.init_process_group("nccl" if device.type == "cuda" else "gloo", "file://{tmp_path}/store", rank=0, world_size=1)
centre = torch.linspace(-2, 2, 9, dtype=torch.float64, device=device)

def share(x):
    dist.all_reduce(torch.ones(1, device=device))
    return torch.cosh(x - centre).sum()

result = cbbgpu.minimize(share, 0 * centre, method="lbfgs", comm=dist.group.WORLD)
model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1, device=device, dtype=torch.float64))
cbbgpu.fit(model, lambda: (model(centre[:, None])[:, 0] - 3 * centre).square().sum())
print("answers", result.fun, model.module.weight.item())
dist.destroy_process_group()
"""
    printed = output("-c", code, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "NCCL_SOCKET_IFNAME": "lo"})
    assert [*map(float, printed.partition("answers")[2].split()[:2])] == pytest.approx([9, 3], abs=1e-5)


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
def test_jax_solves_where_its_arrays_are(jax_device, method):
    x0, *args = (jax.device_put(each, jax_device) for each in (0 * CENTRE, CENTRE, CURVATURES))
    result = cbbgpu.minimize(jax.jit(lambda *args: bowl(*args)[0]), x0, tuple(args), method=method, bounds=(-1, None))
    assert (result.success, result.x.devices()) == (True, {jax_device})
    np.testing.assert_allclose(to_numpy(result.x), np.maximum(CENTRE, -1), atol=1e-4)


def test_jax_arrays_move_to_another_backend_and_its_stream(jax_device):
    centre = jax.device_put(CENTRE / 2, jax_device) * 2
    backend, stream = "numpy", contextlib.nullcontext()
    if jax_device.platform == "gpu":
        import cupy

        backend, stream = "cupy", cupy.cuda.Stream(non_blocking=True)
    with stream:
        result = cbbgpu.minimize(bowl, np.zeros(SIZE), (centre, CURVATURES), jac=True, backend=backend).to_numpy()
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


def test_a_jax_batch_under_jit(jax_device):
    centres = jax.device_put(CENTRE[:30].reshape(-1, 3), jax_device)

    def solve(centres):
        return cbbgpu.minimize_batch(lambda x, centre: jax.numpy.cosh(x - centre).sum(1), 0 * centres, centres).x

    np.testing.assert_allclose(to_numpy(jax.jit(solve)(centres)).ravel(), CENTRE[:30], atol=1e-4)


def test_a_numpy_x_takes_a_gradient_from_jax(jax_device):
    args = tuple(jax.device_put(each[:50], jax_device) for each in (CENTRE, CURVATURES))
    result = scipy.optimize.minimize(jax.jit(bowl), np.zeros(50), args, jac=True, method=cbbgpu.scipy_lbfgsb)
    np.testing.assert_allclose(result.x, CENTRE[:50], atol=1e-4)


def test_our_own_products_in_jax_have_all_of_float32s_digits(jax_device):
    factor = np.random.default_rng(0).standard_normal((300, 256))
    matrix = np.float32(factor.T @ factor / 300 + np.eye(256))
    result = cbbgpu.quadratic(matrix, jax.device_put(matrix.sum(axis=1), jax_device))
    np.testing.assert_allclose(to_numpy(result.x), 1, atol=2e-4)
