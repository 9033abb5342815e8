"""Which vectors are held, copied, lent and refused."""

import functools
import gc
import tracemalloc

import numba
import numpy as np
import pytest
from array_api_compat import array_namespace
from sides import Side, every_solver_but

import cbbgpu
from cbbgpu._backends import host_memory, to_numpy
from cbbgpu._vectors.layout import Keeper, Layout

DIAGONAL = np.geomspace(1, 1e3, 16)


def solve(side, deliver):
    """`deliver(g)` decides in what memory the gradient is returned."""
    diagonal = side.array(DIAGONAL)

    def fun(x):
        return array_namespace(x).sum(diagonal * x * x) / 2, deliver(diagonal * x)

    return cbbgpu.minimize(fun, side.array(np.ones(16)), jac=True, maxiter=50, gtol=0, **side.options)


@pytest.mark.parametrize("buffers", [1, 2, 3])
@pytest.mark.parametrize("view", [False, True])
@every_solver_but("jax-portable", "cupy-fused-")  # JAX's arrays cannot be written to; ACBB stands for the rest on a GPU
def test_reused_buffers_give_the_answer_of_fresh_arrays(any_solver, buffers, view):
    ring = [any_solver.array(np.zeros(16 + view)) for _ in range(buffers)]

    def deliver(g):
        ring.append(ring.pop(0))
        out = ring[0][1:] if view else ring[0]
        out[...] = g
        return out

    fresh, reused = solve(any_solver, lambda g: g), solve(any_solver, deliver)
    for buffer in ring:
        buffer[...] = np.nan
    assert reused.nfev == fresh.nfev
    assert fresh.nfev > fresh.nit + 1 or any_solver.method == "lbfgs1"  # some trials were rejected
    np.testing.assert_array_equal(to_numpy(reused.x), to_numpy(fresh.x))
    np.testing.assert_array_equal(to_numpy(reused.jac), to_numpy(fresh.jac))


@numba.njit
def numba_copy(g):
    return g.copy()


@numba.njit
def numba_view(g, buffer):
    buffer[:] = g
    return buffer[:]


def through_torch(g, buffer):
    import torch

    return torch.from_numpy(buffer).copy_(torch.from_numpy(g)).numpy()


def through_memoryview(g, buffer):
    buffer[:] = g
    return np.frombuffer(memoryview(buffer))


@pytest.mark.parametrize("deliver", [numba_view, through_torch, through_memoryview])
def test_a_buffer_behind_another_librarys_handle_is_copied(deliver):
    side, buffer = Side("numpy-portable"), np.empty(16)
    np.testing.assert_array_equal(solve(side, lambda g: deliver(g, buffer)).x, solve(side, lambda g: g).x)


def test_a_gradient_that_is_x_itself(any_solver):
    def fun(x):
        return array_namespace(x).sum(x * x) / 2, x

    result = cbbgpu.minimize(fun, any_solver.array([3.0, -4.0]), jac=True, **any_solver.options).to_numpy()
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-12)
    assert not np.shares_memory(result.x, result.jac) or any_solver.library == "jax"


@every_solver_but("strict-portable")  # it cannot tell who else holds an array
def test_fresh_gradients_are_not_copied(any_solver, monkeypatch):
    monkeypatch.delattr(Keeper, "buffer")
    forms = [lambda g: g, lambda g: g.reshape(4, 4).reshape(16), *[numba_copy] * (any_solver.library == "numpy")]
    for deliver in forms:
        assert solve(any_solver, deliver).nit == 50


@pytest.mark.parametrize("where", ["objective", "callback"])
@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_writing_into_x_is_an_error(where, library):
    def fun(x):
        if where == "objective":
            x[0] = 1.0
        return (x * x).sum(), 2 * x

    def callback(state):
        state.x[0] = 1.0

    x0 = Side(f"{library}-portable").array([5.0, 6.0])
    with pytest.raises(ValueError, match="only lends its arrays"):
        cbbgpu.minimize(fun, x0, jac=True, callback=callback)
    assert x0.tolist() == [5, 6]


N = 1_000_000


@numba.njit
def ramp(x, out):
    f = 0.0
    for i in range(x.size):
        out[i] = (1 + i % 1000) * (x[i] - 1)
        f += 0.5 * out[i] * (x[i] - 1)
    return f


@pytest.mark.parametrize("kernels", ["fused", "portable"])
@pytest.mark.parametrize(
    ("options", "vectors"),
    [
        ({}, 5),
        ({"keep_best": False}, 4),
        ({"bounds": (-5, 5)}, 5),
        ({"jac": True}, 5),
        ({"method": "lbfgs"}, 14.5),
        ({"method": cbbgpu.LBFGS(pairs=1), "jac": True, "bounds": (-5, 5)}, 5.5),
        ({"method": cbbgpu.LBFGS(pairs=1, diagonal=False)}, 5),
        ({"method": "cg"}, 5),
        ({"penalty": cbbgpu.L1(0.5)}, 5),
        ({"penalty": cbbgpu.L1(0.5), "method": "lbfgs"}, 14.5),
    ],
)
def test_vectors_held(kernels, options, vectors):
    def fresh(x):
        g = np.empty_like(x)
        return ramp(x, g), g

    def run(callback=None):
        fun = fresh if "jac" in options else ramp
        x0, settings = np.broadcast_to(0.0, N), {"jac": "inplace", "maxiter": 12 if "method" in options else 25}
        return cbbgpu.minimize(fun, x0, kernels=kernels, callback=callback, history=True, **settings | options)

    assert (np.diff(run().history.fun) > 0).any() == ("method" not in options)  # then the best point was set aside
    swings = []

    def note(state):
        swings.append(tracemalloc.get_traced_memory())
        tracemalloc.reset_peak()

    tracemalloc.start()
    try:
        run(note)
    finally:
        tracemalloc.stop()
    held, peaks = np.array(swings).T / (8 * N)
    assert vectors <= held.min() <= peaks.max() < vectors + 0.2


def test_no_vector_is_allocated_inside_the_loop(side, monkeypatch):
    made, empty, diagonal = [], Layout.empty, side.array(DIAGONAL)
    monkeypatch.setattr(Layout, "empty", lambda self: made.append(1) or empty(self))

    def fun(x, out):
        out[...] = diagonal * x
        return array_namespace(x).sum(x * out) / 2

    assert cbbgpu.minimize(fun, side.array(np.ones(16)), jac="inplace", kernels=side.kernels).success
    assert len(made) == 4  # and the copy of x0


@pytest.mark.parametrize("backend", ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def test_a_problem_that_cannot_fit_is_refused_before_any_work(backend):
    with pytest.raises(MemoryError, match=r"40,000,000,000,000 bytes.*free.*single precision.*keep_best=False"):
        cbbgpu.minimize(pytest.fail, np.broadcast_to(0.0, 10**12), jac=True, backend=backend)


def test_the_refusal_suggests_fewer_pairs():
    words = r"116,000,000,000,000 bytes.* 14.5 vectors.*fewer pairs \(method=cbbgpu.LBFGS\(pairs=1\) holds 5.5 vectors"
    with pytest.raises(MemoryError, match=words):
        cbbgpu.minimize(pytest.fail, np.broadcast_to(0.0, 10**12), jac=True, method="lbfgs")


def test_a_control_group_limits_the_free_memory(tmp_path):
    for name, text in {
        "memory.max": "1000\n",
        "memory.current": "700\n",
        "memory.stat": "anon 500\nfile 200\n",
    }.items():
        (tmp_path / name).write_text(text)
    names = host_memory._NAMES[2]
    assert host_memory._room(tmp_path, *names) == 500
    (tmp_path / "memory.max").write_text("max\n")
    assert host_memory._room(tmp_path, *names) == np.inf


def test_a_gpu_that_shares_the_hosts_memory_may_have_its_page_cache(monkeypatch):
    monkeypatch.setattr(host_memory, "free_host_bytes", lambda: 900)
    assert [host_memory.free_device_bytes(100, shares) for shares in (True, False)] == [900, 100]


def test_a_solve_leaves_nothing_for_the_garbage_collector(family):
    problem = cbbgpu.problems.rosenbrock(100_000)
    run = functools.partial(cbbgpu.minimize, problem.inplace, problem.x0, jac="inplace", method=family)
    run()
    gc.disable()
    tracemalloc.start()
    try:
        run()
        assert tracemalloc.get_traced_memory()[0] < 0.2 * problem.x0.nbytes
    finally:
        tracemalloc.stop()
        gc.enable()
