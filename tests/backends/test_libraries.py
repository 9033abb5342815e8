"""torch, JAX, autodiff and complex variables."""

import contextlib
import gc
import sys

import numpy as np
import pytest
from array_api_compat import array_namespace
from sides import Side, every_solver_but

import cbbgpu

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.standard_normal((30, 6)) + 1j * RANDOM.standard_normal((30, 6))
TARGET = RANDOM.standard_normal(30) + 1j * RANDOM.standard_normal(30)
SOLUTION = np.linalg.lstsq(MATRIX, TARGET)[0]


def complex_misfit(x):
    residual = MATRIX @ x.ravel() - TARGET
    return np.sum(np.abs(residual) ** 2) / 2, (MATRIX.conj().T @ residual).reshape(x.shape)


@pytest.mark.parametrize("kind", ["complex128", "complex64"])
@pytest.mark.parametrize("precondition", [None, np.linspace(1, 2, 3), lambda g: 2 * g])
def test_complex_least_squares(any_solver, kind, precondition):
    result = any_solver.solve(complex_misfit, np.zeros((2, 3), kind), precondition=precondition)
    assert (result.success, result.x.dtype, result.jac.shape) == (True, kind, (2, 3))
    np.testing.assert_allclose(result.x.ravel(), SOLUTION, atol=1e-5)


@every_solver_but("jax-portable")
def test_complex_in_place(any_solver):
    wrapped = any_solver.wrap(complex_misfit)

    def fun(x, out):
        f, out[...] = wrapped(x)
        return f

    result = cbbgpu.minimize(fun, any_solver.array(np.zeros(6, complex)), jac="inplace", **any_solver.options)
    np.testing.assert_allclose(result.to_numpy().x, SOLUTION, atol=1e-6)


def test_complex_bounds_are_refused():
    with pytest.raises(ValueError, match="bounds cannot be combined with a complex"):
        cbbgpu.minimize(complex_misfit, np.zeros(6, complex), jac=True, bounds=(0, 1))


@pytest.fixture(params=["torch-portable", "torch-fused", "jax-portable"])
def autodiff(request):
    return Side(request.param)


def valley(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_autodiff_returns_the_same_library(family, autodiff, dtype):
    x0 = autodiff.array(np.zeros(2, dtype))
    result = cbbgpu.minimize(valley, x0, kernels=autodiff.kernels, method=family)
    assert (result.success, result.backend) == (True, autodiff.library)
    assert (type(result.x), result.x.dtype, result.x.device) == (type(x0), x0.dtype, x0.device)
    np.testing.assert_allclose(result.to_numpy().x, 1, atol=3e-3 if dtype == "float32" else 1e-5)
    assert cbbgpu.check_gradient(valley, x0 + 0.5).ok


def test_complex_autodiff(family, autodiff):
    def fun(x, matrix, target):
        return (abs(matrix @ x - target) ** 2).sum()

    x0, args = autodiff.array(np.zeros(6, complex)), (autodiff.array(MATRIX), autodiff.array(TARGET))
    result = cbbgpu.minimize(fun, x0, args, kernels=autodiff.kernels, method=family)
    np.testing.assert_allclose(result.to_numpy().x, SOLUTION, atol=1e-6)


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
def test_jax_in_its_default_float32(method):
    import jax

    with jax.enable_x64(False):
        result = cbbgpu.minimize(
            jax.jit(valley), jax.numpy.zeros(2, int), bounds=(None, np.array([0.7, 2])), method=method
        )
    assert (result.success, result.x.dtype) == (True, "float32")
    assert 0.7 - 1e-6 < float(result.x[0]) <= 0.7


def test_what_jax_cannot_do():
    import jax

    with pytest.raises(ValueError, match=r"inplace.*JAX"):
        cbbgpu.minimize(valley, jax.numpy.zeros(2), jac="inplace")
    with pytest.raises(TypeError, match="must be a float to have a gradient; got int"):
        cbbgpu.minimize(lambda x: (x > 0).sum(), jax.numpy.ones(2))
    with pytest.raises(TypeError, match=r"cannot run under jax\.jit"):
        jax.jit(lambda x: cbbgpu.minimize(valley, x).x)(jax.numpy.zeros(2))
    x0 = jax.numpy.zeros(2)
    for solve in (
        lambda c: cbbgpu.minimize(lambda x: valley(x - c), x0).x,
        lambda c: cbbgpu.minimize(lambda x, c: (x @ np.asarray(c), c), np.zeros(2), (c,), jac=True).x,
    ):
        with pytest.raises(TypeError, match=r"cannot run under jax\.jit"):
            jax.jit(solve)(x0)


@pytest.mark.parametrize("low", ["bfloat16", "float16"])
def test_autocast_reaches_the_objective_and_not_the_passes(low):
    import torch

    weights, modes = torch.linspace(1, 50, 20), set()

    def fun(x):
        modes.add(torch.is_autocast_enabled("cpu"))
        return (weights * (x - 1) ** 2).sum() / 2, weights * (x - 1)

    def solve():
        return cbbgpu.minimize(fun, torch.zeros(20), jac=True, method="lbfgs", kernels="portable")

    with torch.autocast("cpu", getattr(torch, low)):
        cast = solve()
    assert modes == {True}
    assert cast.success and torch.equal(cast.x, solve().x)


def test_tensors_made_in_inference_mode():
    import torch

    def reusing(x):
        buffer.copy_(2 * weights * (x - 1))
        return rows(x, weights).sum(), buffer

    def rows(x, weights):
        return (weights * (x - 1) ** 2).sum(axis=1)

    with torch.inference_mode():
        x0, buffer = torch.zeros(4, 3), torch.zeros(4, 3)
        weights = torch.linspace(1, 9, 12).reshape(3, 4).T
        results = [
            cbbgpu.minimize(reusing, x0, jac=True),
            cbbgpu.minimize(lambda x: rows(x, weights).sum(), x0),
            cbbgpu.minimize_batch(rows, x0, weights, kernels="portable"),
        ]
    for result in results:
        np.testing.assert_allclose(result.x, 1, rtol=1e-4)


@pytest.mark.parametrize("mode", ["plain", "no_grad", "inference_mode"])
def test_torch_in_any_grad_mode_with_flat_memory(mode):
    import torch

    x0, counts = torch.zeros(6, dtype=torch.float64, requires_grad=True), []
    weight = torch.ones((), dtype=torch.float64, requires_grad=True)

    def count_tensors(state):
        assert not state.x.requires_grad
        if state.nit in (10, 100):
            counts.append(sum(type(thing) is torch.Tensor for thing in gc.get_objects()))

    with contextlib.nullcontext() if mode == "plain" else getattr(torch, mode)():
        result = cbbgpu.minimize(lambda x: weight * valley(x), x0, callback=count_tensors)
    assert result.success
    assert counts[1] <= counts[0]
    assert x0.grad is weight.grad is result.x.grad_fn is result.jac.grad_fn is None
    assert not x0.any()


def test_torch_with_its_own_backward_call():
    import torch

    def fun(x):
        f = valley(x.requires_grad_())
        f.backward()
        return f, x.grad

    assert cbbgpu.minimize(fun, torch.zeros(2, dtype=torch.float64), jac=True).success


def test_torch_in_place_with_a_parameter_that_requires_grad():
    import torch

    weight = torch.full((3,), 2.0, requires_grad=True)

    def fun(x, out):
        out[...] = weight * (x - 1)
        return out @ (x - 1) / 2

    result = cbbgpu.minimize(fun, torch.zeros(3), jac="inplace", kernels="fused")
    assert (result.x.tolist(), result.jac.requires_grad) == ([1, 1, 1], False)


def test_large_torch_problems_are_fused_and_a_broken_graph_is_named():
    import torch

    result = cbbgpu.minimize(lambda x: (x - 2).square().sum() + x.sum(), torch.zeros(300, 200).T)
    assert (result.kernels, result.x.unique().tolist()) == ("fused", [1.5])
    with pytest.raises(ValueError, match="no detach"):
        cbbgpu.minimize(lambda x: x.detach().sum(), torch.zeros(2))
    with pytest.raises(TypeError, match="float16"):
        cbbgpu.minimize(valley, torch.zeros(2, dtype=torch.bfloat16))


def test_backend_moves_other_libraries_arrays_to_numpy(autodiff):
    def fun(x, centre):
        return array_namespace(x, centre).sum((x - centre) ** 2), 2 * (x - centre)

    result = cbbgpu.minimize(fun, autodiff.array([0.0, 0]), autodiff.array([1.0, 2]), jac=True, backend="numpy")
    assert isinstance(result.x, np.ndarray)
    np.testing.assert_allclose(result.x, [1, 2])


def test_a_host_gradient_from_another_library_serves_a_numpy_x(autodiff):
    result = cbbgpu.minimize(lambda x: (autodiff.array(x @ x), autodiff.array(2 * x)), np.ones(3), jac=True)
    np.testing.assert_allclose(result.x, 0, atol=1e-9)


def test_a_cuda_tensor_that_requires_grad(monkeypatch):
    """Such a tensor raises an error when asked for its CUDA array interface. These only claim to be on CUDA."""
    import torch

    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    weight = torch.ones(2, requires_grad=True)
    with pytest.raises(RuntimeError, match="requires grad"):
        hasattr(weight, "__cuda_array_interface__")
    result = cbbgpu.minimize(lambda x: (((x - weight) ** 2).sum(), 2 * (x - weight)), 3 * weight, jac=True)
    assert result.x.tolist() == [1, 1]


def test_a_gradient_from_torchs_cuda_graphs_is_copied(monkeypatch):
    """They keep only a weak reference to it, and write over it in the next call, as this objective does."""
    import torch
    from torch.multiprocessing.reductions import StorageWeakRef

    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setitem(sys.modules, "torch._inductor.cudagraph_trees", None)
    weights, last = torch.linspace(1, 9, 5), []

    def fun(x):
        if last and not last[-1].expired():
            torch.UntypedStorage._new_with_weak_ptr(last[-1].cdata).fill_(255)
        g = weights * (x - 2)
        last.append(StorageWeakRef(g.untyped_storage()))
        return g @ (x - 2) / 2, g

    np.testing.assert_allclose(cbbgpu.minimize(fun, torch.zeros(5), jac=True).x, 2, atol=1e-4)


def test_float64_options_never_reach_a_device_without_float64():
    import array_api_strict as xp

    x0, options = xp.ones(3, dtype=xp.float32, device=xp.Device("no_float64")), {"precondition": np.arange(1.0, 4)}
    result = cbbgpu.minimize(lambda x: (xp.sum((x - 3) ** 2), 2 * (x - 3)), x0, jac=True, **options)
    assert result.success
    assert cbbgpu.quadratic(np.arange(1.0, 4), x0, np.zeros(3)).success


def test_jax_may_not_donate_x():
    import jax

    with pytest.raises(ValueError, match="donate_argnums"):
        cbbgpu.minimize(jax.jit(jax.value_and_grad(valley), donate_argnums=0), jax.numpy.zeros(4), jac=True)


def test_jax_arrays_that_the_caller_keeps_stay_whole(family):
    import jax

    kept, copies = [], []

    def callback(state):
        kept.append(state.x)
        copies.append(state.x.tolist())

    cbbgpu.minimize(jax.jit(valley), jax.numpy.zeros(4), method=family, maxiter=9, callback=callback)
    assert [x.tolist() for x in kept] == copies


@pytest.mark.parametrize("bounds", [None, (-1, 0.9)])
def test_jax_holds_five_vectors_and_compiles_nothing_as_the_step_changes(bounds, caplog):
    import jax

    size, counts, compiled = 100_003, [], []

    def callback(state):
        counts.append(sum(array.size == size for array in jax.live_arrays()))
        compiled.append(sum("Compiling" in record.message for record in caplog.records))

    x0 = jax.numpy.linspace(-2, 2, size, dtype="float32")
    with jax.log_compiles():
        cbbgpu.minimize(jax.jit(valley), x0, bounds=bounds, maxiter=40, callback=callback)
    assert max(counts) <= 1 + 5
    assert compiled[-1] == compiled[6] > 0  # by then every pass has run once


def test_jax_out_of_memory_is_explained():
    import jax

    with pytest.raises(jax.errors.JaxRuntimeError, match=r"(?s)RESOURCE_EXHAUSTED.*the solver needs.*would help"):
        cbbgpu.minimize(lambda x: jax.numpy.ones(1 << 46), jax.numpy.zeros(3), jac=True)
