"""What is particular to CUDA: devices, streams, transfers and device memory."""

import numpy as np
import pytest
import scipy.sparse

import cbbgpu
from cbbgpu import problems
from cbbgpu._backends import choose_backend, move
from cbbgpu._kernels import fused_kernels
from cbbgpu._kernels.viewed import cuda_view_kernels

pytestmark = pytest.mark.gpu


def solve(problem, **options):
    return cbbgpu.minimize(problem.fun, problem.x0, problem.args, jac=True, **options)


@pytest.mark.parametrize("backend", ["cupy", "auto"])
def test_one_argument_moves_the_solve(cupy, backend):
    problem = problems.pde(400)
    result = solve(problem, backend=backend, gtol=1e-9)
    assert (result.success, result.backend, result.kernels) == (True, "cupy", "fused")
    assert isinstance(result.x, cupy.ndarray)
    assert isinstance(result.jac, cupy.ndarray)
    np.testing.assert_allclose(result.to_numpy().x, problem.solution, atol=1e-6)


def test_and_moves_it_back(cupy):
    problem = problems.quadratic(30)
    on_device = cupy.asarray(problem.x0), cupy.asarray(problem.args[0])
    result = cbbgpu.minimize(problem.fun, *on_device, jac=True, backend="numpy", bounds=(None, cupy.linspace(0, 2, 30)))
    np.testing.assert_allclose(result.x, np.minimum(1, np.linspace(0, 2, 30)), atol=1e-6)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.dia_array])
def test_sparse_and_nested_args_move_once_and_the_rest_stays_as_it_is(cupy, kind):
    matrix = kind(scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20)))
    target, log, names = np.arange(20.0), [], np.array(["a"])

    def fun(x, a, data, same, notes, labels):
        assert data["b"][0] is same
        assert labels is names
        notes.append(id(same))
        return x @ (a @ x) / 2 - same @ x, a @ x - same

    result = cbbgpu.minimize(fun, np.zeros(20), (matrix, {"b": [target]}, target, log, names), jac=True, backend="cupy")
    assert (len(log), len(set(log))) == (result.nfev, 1)
    np.testing.assert_allclose(result.x.get(), np.linalg.solve(matrix.toarray(), target), atol=1e-5)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_the_second_device(cupy, two_gpus, kernels):
    problem = problems.quadratic(50, condition=10)
    with cupy.cuda.Device(1):
        x0, diagonal = cupy.asarray(problem.x0), cupy.asarray(problem.args[0])
    results = [
        cbbgpu.minimize(problem.fun, x0, diagonal, jac=True, kernels=kernels),
        cbbgpu.minimize(problem.fun, x0, diagonal, jac=True, kernels=kernels, backend="cupy"),
        solve(problem, backend="cupy:1", kernels=kernels, bounds=(np.linspace(-2, -1, 50), 5)),
        cbbgpu.minimize(problem.fun, x0, diagonal, jac=True, kernels=kernels, backend="cupy:0"),
    ]
    assert [(result.backend, result.x.device.id) for result in results] == [("cupy:1", 1)] * 3 + [("cupy", 0)]
    assert cupy.cuda.Device().id == 0
    for result in results:
        np.testing.assert_allclose(result.to_numpy().x, 1, atol=1e-6)


def test_a_device_that_does_not_exist():
    with pytest.raises(RuntimeError, match="'cupy:99' does not exist"):
        solve(problems.rosenbrock(2), backend="cupy:99")


def test_a_gradient_in_the_wrong_place(cupy, two_gpus):
    with cupy.cuda.Device(1):
        elsewhere = cupy.ones(3)
    cases = [
        (cupy.ones(3), np.ones(3), "NumPy array on the CPU, but x is a CuPy array on device 0"),
        (cupy.ones(3), elsewhere, "CuPy array on device 1, but x is a CuPy array on device 0"),
        (np.ones(3), elsewhere, "CuPy array on device 1, but x is a NumPy array"),
    ]
    for x0, g, words in cases:
        with pytest.raises(TypeError, match=words):
            cbbgpu.minimize(lambda x, g=g: (1.0, g), x0, jac=True)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_the_callers_stream(cupy, kernels):
    problem, streams = problems.denoise(900), set()

    def fun(*args):
        streams.add(cupy.cuda.get_current_stream().ptr)
        return problem.inplace(*args)

    def run():
        return cbbgpu.minimize(fun, problem.x0, problem.args, jac="inplace", backend="cupy", kernels=kernels).to_numpy()

    with cupy.cuda.Stream(non_blocking=True) as stream:
        on_stream = run()
    assert streams == {stream.ptr}
    assert on_stream.success
    np.testing.assert_array_equal(on_stream.x, run().x)


def address(array):
    return array.data.ptr


class Foreign:
    """Another library's array on CUDA. Like torch's, it names its stream only through DLPack."""

    def __init__(self, array, stream):
        self.array, self.stream, self.exports = array, stream, 0
        self.ndim, self.data, self.__dlpack_device__ = array.ndim, array.data, array.__dlpack_device__
        self.__cuda_array_interface__ = array.__cuda_array_interface__ | {"version": 2, "stream": None}

    def __dlpack__(self, **options):
        self.exports += 1
        with self.stream:
            return self.array.__dlpack__(**options)


@pytest.mark.parametrize("is_default", [True, False])
def test_an_array_that_its_owner_is_still_filling_is_waited_for(cupy, softgpu, is_default):
    owners, ours = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(null=is_default, non_blocking=not is_default)
    centre = cupy.zeros(50)
    cupy.cuda.Device().synchronize()
    with softgpu.strict():
        with owners:
            centre += 3
        with ours:
            taken = choose_backend("cupy", None).take(Foreign(centre, owners))
            np.testing.assert_array_equal(taken.get(), 3)


def test_a_view_is_made_once_and_keeps_no_memory_alive(cupy):
    stream, pool = cupy.cuda.Stream.null, cupy.get_default_memory_pool()
    kernels = cuda_view_kernels(choose_backend("cupy", None), 1000, "float64", lambda: 0, address)
    x = Foreign(cupy.ones(1000), stream)
    kernels.products(x, x)
    before = pool.used_bytes()
    for value in (2, 3, 4):
        assert kernels.products(x, Foreign(cupy.full(1000, value, float), stream)).uv == 1000 * value
    assert x.exports == 1
    assert pool.used_bytes() <= before


@pytest.mark.parametrize(
    "spoil", [np.asarray, np.transpose, lambda a: a[::-2, 1:], lambda a: a.astype(">f8"), lambda a: a[0, 0, ...]]
)
def test_host_arrays_of_any_layout_arrive_and_leave_no_memory_pinned(cupy, spoil):
    host = spoil(np.arange(60_000.0).reshape(200, 300))
    backend, pinned = choose_backend("cupy", None), cupy.get_default_pinned_memory_pool()
    requests = []
    cupy.cuda.set_pinned_memory_allocator(lambda size: requests.append(size) or pinned.malloc(size))
    try:
        moved, matrix = move((host, scipy.sparse.csr_array(np.atleast_2d(host).astype(float))), backend)
    finally:
        cupy.cuda.set_pinned_memory_allocator(pinned.malloc)
    np.testing.assert_array_equal(moved.get(), host)
    np.testing.assert_array_equal(matrix.get().toarray(), np.atleast_2d(host))
    assert sum(requests) <= 1024


def test_dlpack_views_run_on_their_owners_stream(cupy):
    """The path that torch's CUDA tensors take, with CuPy as the other library."""
    stream = cupy.cuda.Stream(non_blocking=True)
    with stream:
        x = cupy.arange(1000.0)
        g, out = x * 2, cupy.empty(1000)
    kernels = cuda_view_kernels(choose_backend("cupy", None), 1000, "float64", lambda: stream.ptr, address)
    assert kernels.step(x, g, 0.25, out) is out
    assert kernels.products(out, x)[1:] == (332_833_500 / 2, 332_833_500, 499.5)


@pytest.mark.parametrize("f_type", ["float64", "float32", "float16", "int64"])
def test_f_of_any_real_type_comes_home(cupy, f_type):
    result = cbbgpu.minimize(lambda x: (cupy.full(1, 7, f_type), x), cupy.zeros(3), jac=True)
    assert result.fun == 7


OPTIONS = {
    "plain": {},
    "scalar bounds": {"bounds": (-1, 0.9)},
    "array bounds": {"bounds": (-2, np.linspace(0.5, 2, 3000)), "precondition": np.linspace(1, 2, 3000)},
    "callable": {"precondition": lambda g: g},
    "watched": {"progress": True, "history": True, "callback": lambda state: None, "method": "abbmin"},
}


def counts_per_evaluation(softgpu, run):
    """From the difference between two runs, which leaves out the start and the end."""
    run(3)
    tallies = []
    for iterations in (5, 25):
        softgpu.reset()
        evaluations = run(iterations).nfev
        launches = {name: count for name, count in softgpu.kernel_launches().items() if name.startswith("cbbgpu_")}
        tallies.append({**softgpu.counters(), "ours": sum(launches.values()), "evaluations": evaluations})
    short, long = tallies
    return {name: (long[name] - short[name]) / (long["evaluations"] - short["evaluations"]) for name in long}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_one_wait_at_most_one_small_copy_and_three_launches_per_evaluation(softgpu, dtype, name, kernels):
    problem = problems.rosenbrock(3000, dtype=dtype)
    options = {"backend": "cupy", "kernels": kernels, "keep_best": False, "gtol": 1e-9, **OPTIONS[name]}
    counts = counts_per_evaluation(softgpu, lambda maxiter: solve(problem, maxiter=maxiter, **options))
    assert (counts["syncs"], counts["d2h_copies"]) == (1, kernels == "portable")
    assert counts["d2h_bytes"] <= 64
    assert counts["h2d_bytes"] == 0
    assert counts["ours"] == (3 if kernels == "fused" else 0)


def test_the_default_test_measures_x_only_as_the_iterations_double_or_the_gradient_falls(softgpu):
    softgpu.reset()
    result = solve(problems.rosenbrock(300), backend="cupy", maxiter=80)
    passes = sum(count for name, count in softgpu.kernel_launches().items() if name.startswith("cbbgpu_sizes"))
    assert result.nit == 80
    assert 1 <= passes <= 8


@pytest.mark.parametrize(("method", "waits"), [("lbfgs", 2), (cbbgpu.LBFGS(pairs=1), 2), ("cg", 1), ("prp+", 1)])
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_only_scalars_cross_for_the_other_methods(softgpu, method, waits, name, kernels):
    problem = problems.rosenbrock(3000)
    options = {"backend": "cupy", "kernels": kernels, **OPTIONS[name], "method": method, "gtol": 0}
    if waits == 1:
        options.pop("bounds", None)
    counts = counts_per_evaluation(softgpu, lambda maxiter: solve(problem, maxiter=maxiter // 2, **options))
    assert counts["d2h_copies"] <= counts["syncs"] <= waits
    assert counts["d2h_bytes"] <= (400 if waits == 2 else 64)
    assert counts["h2d_bytes"] == 0
    plain, for_a_callable = (5, 3) if waits == 2 else (3, 2)  # L-BFGS's diagonal enters r and y, and then leaves r
    assert counts["ours"] <= plain + for_a_callable * (name == "callable")


@pytest.mark.parametrize("as_nest", [False, True])
def test_learning_the_blocks_adds_no_launch_and_no_wait_to_an_evaluation(softgpu, cupy, as_nest):
    curvatures = cupy.asarray(np.r_[np.geomspace(1, 1e3, 1500), np.geomspace(1e9, 1e12, 1500)])

    def packed(flat):
        return {"u": flat[:1500], "v": flat[1500:]} if as_nest else flat

    def fun(x):
        flat = cupy.concatenate([x["u"], x["v"]]) if as_nest else x
        return (curvatures * flat * flat).sum() / 2, packed(curvatures * flat)

    x0 = packed(curvatures**-0.5)
    counts = counts_per_evaluation(
        softgpu, lambda maxiter: cbbgpu.minimize(fun, x0, jac=True, method="lbfgs", gtol=0, maxiter=maxiter)
    )
    assert counts["syncs"] <= 2
    assert counts["d2h_copies"] == counts["h2d_bytes"] == 0
    assert counts["ours"] <= 5


def test_quadratic_waits_once_per_iteration(softgpu):
    diagonal = np.geomspace(1, 1e4, 500)
    counts = counts_per_evaluation(softgpu, lambda k: cbbgpu.quadratic(diagonal, diagonal, backend="cupy", maxiter=k))
    assert (counts["syncs"], counts["d2h_copies"]) == (1, 0)
    assert counts["h2d_bytes"] == 0


@pytest.mark.parametrize(
    ("settings", "vectors"),
    [
        ({}, 5),
        ({"keep_best": False}, 4),
        ({"method": "lbfgs"}, 14.5),
        ({"method": cbbgpu.LBFGS(pairs=1)}, 5.5),
        ({"method": "cg"}, 5),
    ],
)
def test_vectors_held_on_the_device(cupy, settings, vectors):
    from cbbgpu._bench.timing import _device_peak

    # Each block of threads keeps its own sums, so the vectors must be long beside the number of blocks.
    problem = problems.rosenbrock(50_000 + 1000 * cupy.cuda.Device().attributes["MultiProcessorCount"])
    options = {"jac": "inplace", "backend": "cupy", "maxiter": 20, **settings}
    peak = _device_peak(lambda: cbbgpu.minimize(problem.inplace, problem.x0, **options))
    assert vectors <= peak / problem.x0.nbytes < vectors + 0.2


def test_out_of_device_memory(cupy):
    pool, problem = cupy.get_default_memory_pool(), problems.quadratic(1 << 17)
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + (3 << 20))
    try:
        with pytest.raises(MemoryError, match=r"cupy: the solver needs 5,242,880 bytes.*bytes .* are free.*would help"):
            solve(problem, backend="cupy")
        with pytest.raises(MemoryError, match=r"besides the problem's data.*are free"):
            cbbgpu.minimize(problem.fun, np.ones(2), np.ones(1 << 21), jac=True, backend="cupy")
        with pytest.raises(cupy.cuda.memory.OutOfMemoryError, match=r"objective's temporaries.*are free"):
            cbbgpu.minimize(lambda x: cupy.ones(1 << 21), cupy.ones(2), jac=True)
    finally:
        pool.set_limit(0)


@pytest.mark.parametrize("spoil", [lambda v: v[::-1], lambda v: v[1:], lambda v: v.astype("float32")])
def test_a_raw_kernel_is_never_given_a_buffer_unchecked(cupy, spoil):
    kernels, good = fused_kernels(choose_backend("cupy", None), 9, "float64"), cupy.ones(9)
    assert kernels.products(good, good)[0] == 9
    with pytest.raises(ValueError, match="expected 9 contiguous float64"):
        kernels.products(good, spoil(good))


def test_a_pass_on_views_leaves_the_callers_stream_in_use(cupy):
    x, owners, callers = cupy.arange(4.0), cupy.cuda.Stream(), cupy.cuda.Stream()
    try:
        callers.use()
        kernels = cuda_view_kernels(choose_backend("cupy", None), 4, "float64", lambda: owners.ptr, address)
        assert kernels.products(x, x)[0] == 14
        assert cupy.cuda.get_current_stream().ptr == callers.ptr
    finally:
        cupy.cuda.Stream.null.use()
