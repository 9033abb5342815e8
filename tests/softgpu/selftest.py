"""Checks the software device against NumPy:  ./run python selftest.py [pytest options]"""

import contextlib
import os
import subprocess
import sys

import cupy as cp
import cupyx
import numpy as np
import pytest
import softgpu

DriverError = cp.cuda.driver.CUDADriverError
every_dtype = pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
real_dtype = pytest.mark.parametrize("dtype", ["f4", "f8"])


def sample(shape, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).uniform(-2, 2, (2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary if dtype[0] == "c" else real).astype(dtype)


def agree(function, *arrays):
    """`function(xp, *arrays)` yields the same values and dtypes on both sides."""
    for got, wanted in zip(function(cp, *map(cp.asarray, arrays)), function(np, *arrays), strict=True):
        assert got.dtype == wanted.dtype
        tolerance = 200 * np.finfo(got.dtype).eps if got.dtype.kind in "fc" else 0
        np.testing.assert_allclose(got.get(), wanted, rtol=tolerance, atol=tolerance)


def kernel(parameters, body):
    head = "int i = blockIdx.x * blockDim.x + threadIdx.x;"
    return cp.RawKernel(f'extern "C" __global__ void k({parameters}) {{ {head} {body} }}', "k")


@contextlib.contextmanager
def faults(message):
    with pytest.raises((DriverError, cp.cuda.runtime.CUDARuntimeError), match=message):
        yield
        cp.cuda.Device().synchronize()  # where strict mode reports it


def child(code, **environment):
    subprocess.run(
        [sys.executable, "-c", "import cupy as cp, pytest\n" + code],
        env=os.environ | environment,
        check=True,
        timeout=120,
    )


@every_dtype
def test_ufuncs(dtype):
    agree(
        lambda xp, x, y: [xp.exp(x), xp.log(x), xp.sin(x), xp.tanh(x), x**y, x / y, xp.sqrt(x)],
        sample(300, dtype) + 2.5,
        sample(300, dtype, 1),
    )


@every_dtype
def test_reductions(dtype):
    agree(
        lambda xp, x, y: [x.sum(), x.max(), xp.dot(x, y), xp.vdot(x, y), xp.linalg.norm(x), xp.isfinite(x).all()],
        sample(5001, dtype) + 1,
        sample(5001, dtype, 1) + 1,
    )


@real_dtype
def test_selection_and_shapes(dtype):
    agree(
        lambda xp, x: [
            xp.where(x > 0, x, 0.5),
            xp.clip(x, -1, 1),
            x[::-2, 1:],
            xp.concatenate([x, x]),
            xp.stack([x, x], 1),
            xp.roll(x, 3, 1),
            x[x > 0],
            x.astype("i4"),
            x.astype("f2"),
            x.sum(0),
            x.argmax(),
            xp.sin(x * 1e20),
        ],
        sample((17, 9), dtype),
    )


@every_dtype
def test_matrix_products(dtype):
    from cupy import cublas

    a, x = sample((7, 5), dtype), sample(5, dtype)
    agree(lambda xp, a, x: [a @ x, a.T @ a, xp.asfortranarray(a)], a, x)
    np.testing.assert_allclose(cublas.nrm2(cp.asarray(x)).get(), np.linalg.norm(x), rtol=1e-5)
    y = cp.ones(7, dtype)
    cublas.gemv("N", 2, cp.asarray(a), cp.asarray(x), 1, y)
    np.testing.assert_allclose(y.get(), 2 * a @ x + 1, atol=1e-4)


def test_sparse_product():
    a = pytest.importorskip("scipy.sparse").random(30, 20, 0.2, "csr", random_state=0)
    from cupyx.scipy.sparse import csr_matrix

    x, on_device = sample(20, "f8"), csr_matrix(a)
    np.testing.assert_allclose((on_device.T @ (on_device @ cp.asarray(x))).get(), a.T @ (a @ x))


def test_generated_kernels():
    x = sample(1000, "f8")
    d = cp.asarray(x)
    np.testing.assert_allclose(cp.fuse(kernel_name="fused")(lambda a: cp.sum(a * a + 1))(d).get(), (x * x + 1).sum())
    np.testing.assert_allclose(cp.ElementwiseKernel("T x, T a", "T y", "y = a * x", "scale")(d, 3.0).get(), 3 * x)
    norm = cp.ReductionKernel("T x", "T y", "x * x", "a + b", "y = sqrt(a)", "0", "length")
    np.testing.assert_allclose(norm(d).get(), np.linalg.norm(x))


@real_dtype
def test_array_api(dtype):
    xp = pytest.importorskip("array_api_compat.cupy")
    x = sample(100, dtype)
    d = xp.asarray(x)
    np.testing.assert_allclose([float(xp.vecdot(d, d)), float(xp.linalg.vector_norm(d)) ** 2], x @ x, rtol=1e-5)


TWO_STAGE = r"""
__device__ float squares(float4 v) { return v.x * v.x + v.y * v.y + v.z * v.z + v.w * v.w; }
__device__ double squares(double2 v) { return v.x * v.x + v.y * v.y; }
template <class T> __device__ T block_sum(T v) {
    __shared__ T warps[32];
    for (int d = 16; d; d /= 2) v += __shfl_down_sync(~0u, v, d);
    if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = v;
    __syncthreads();
    v = threadIdx.x < blockDim.x / 32 ? warps[threadIdx.x] : 0;
    for (int d = 16; d; d /= 2) v += __shfl_xor_sync(~0u, v, d);
    return v;
}
template <class T, class V> __global__ void total(const V *x, int n, volatile T *parts, unsigned *done, T *out) {
    __shared__ bool last;
    T v = 0;
    for (int i = blockIdx.x * blockDim.x + threadIdx.x; i < n; i += gridDim.x * blockDim.x) v += squares(x[i]);
    v = block_sum(v);
    if (threadIdx.x == 0) {
        parts[blockIdx.x] = v;
        __threadfence();
        last = atomicInc(done, gridDim.x - 1) == gridDim.x - 1;
    }
    __syncthreads();
    if (!last) return;
    v = block_sum<T>(threadIdx.x < gridDim.x ? parts[threadIdx.x] : 0);
    if (threadIdx.x == 0) *out = v;
}
"""


@pytest.mark.parametrize("dtype, name", [("f4", "total<float, float4>"), ("f8", "total<double, double2>")])
def test_two_stage_reduction(dtype, name):
    total = cp.RawModule(code=TWO_STAGE, name_expressions=[name]).get_function(name)
    x, done, out = cp.asarray(sample(10**6, dtype)), cp.zeros(1, "u4"), cp.empty(1, dtype)
    total((37,), (256,), (x, np.int32(x.nbytes // 16), cp.empty(37, dtype), done, out))
    np.testing.assert_allclose(out.get(), (x.get().astype("f8") ** 2).sum(), rtol=50 * np.finfo(dtype).eps)
    assert done.item() == 0
    with faults("misaligned address"):
        total((1,), (32,), (x[1:], np.int32(4), out, done, out))


def test_scalars_are_packed_by_their_own_type():
    store, x = kernel("float *x, float a", "*x = a;"), cp.zeros(1, "f4")
    store((1,), (1,), (x, np.float32(1.5)))
    assert x.item() == 1.5
    store((1,), (1,), (x, 1.5))  # the low half of a double
    assert x.item() == 0


@pytest.mark.parametrize(
    "body, message",
    [
        ("x[i + 1] = 0;", "illegal memory access.*past the end"),
        ("x[i - 1000000] = 0;", "illegal memory access"),
        ("__shared__ float s[16]; s[i] = i; __syncthreads(); x[i] = s[i / 2];", "static shared array"),
        ("extern __shared__ float s[]; s[i] = i;", "dynamic shared array of 0"),
        ("if (i) __syncthreads(); else x[0] = __shfl_sync(~0u, x[1], 1);", "deadlock"),
        ("x[i] = __shfl_sync(1, x[i], 0);", "not in the mask"),
        ("assert(i < 5);", "device-side assert"),
        ('asm volatile("pmevent 1;");', "unsupported PTX: pmevent"),
    ],
)
def test_faults(body, message):
    cp.cuda.Device().synchronize()  # pooled arrays are bounded exactly only on an idle device
    x = cp.zeros(32, "f4")
    with faults(message):
        kernel("float *x", body)((1,), (32,), (x,))
    assert cp.ones(3).sum() == 3


def test_host_pointer_and_launch_limits():
    fill, host, x = kernel("float *x", "*x = 1;"), np.zeros(1, "f4"), cp.zeros(1, "f4")
    with faults("host pointer"):
        fill((1,), (1,), (np.uint64(host.ctypes.data),))
    for grid, block, shared in [((1,), (1025,), 0), ((1, 65536), (1,), 0), ((1,), (1,), 49153)]:
        with pytest.raises(DriverError, match="INVALID_VALUE"):
            fill(grid, block, (x,), shared_mem=shared)


def test_garbage_and_block_order():
    cp.zeros(100).get()
    assert np.isnan(cp.empty(100).get()).all()
    order = cp.zeros(51, "i4")
    kernel("int *x", "x[i] = atomicAdd(x + 50, 1);")((50,), (1,), (order,))
    assert sorted(order[:50].tolist()) == list(range(50)) != order[:50].tolist()


def test_precompiled_libraries_refuse():
    x = cp.ones((2, 2))
    for call in (
        cp.sort,
        cp.linalg.cholesky,
        cp.fft.fft,
        lambda _: cp.random.rand(2),
        lambda _: cp.random.default_rng(0).random(2),
    ):
        with pytest.raises(softgpu.Unsupported):
            call(x)


def test_counters():
    x = cp.ones(100)
    softgpu.reset()
    float((x + cp.asarray(np.ones(100))).sum())
    wanted = {"launches": 2, "h2d_copies": 1, "h2d_bytes": 800, "d2h_copies": 1, "d2h_bytes": 8, "syncs": 1}
    assert wanted.items() <= softgpu.counters().items()


def test_streams_events_and_pinned_memory():
    x, host = cp.zeros(4), cupyx.zeros_pinned(4)
    first, second = cp.cuda.Stream(non_blocking=True), cp.cuda.Stream(non_blocking=True)
    cp.cuda.Device().synchronize()
    with softgpu.strict():
        with first:
            x += 1
        assert not x.get(second).any()  # nothing orders the two streams
        second.wait_event(first.record())
        x.get(second, out=host, blocking=False)
        copied = second.record()
        assert not copied.done and not host.any()
        copied.synchronize()
        assert host.all()


def test_graph():
    x = cp.zeros(4)
    with cp.cuda.Stream() as stream:
        stream.begin_capture()
        x += 1
        graph = stream.end_capture()
        graph.launch(), graph.launch()
        assert x.tolist() == [2] * 4


def test_two_devices_and_memory_cap():
    child(
        "with cp.cuda.Device(1): x = cp.arange(4.)\n"
        "x.device.synchronize()\n"
        "assert x.device.id == 1 and cp.asarray(x).device.id == 0 and cp.asarray(x).sum() == 6\n"
        "pytest.raises(cp.cuda.memory.OutOfMemoryError, cp.empty, 2**18)",
        SOFTGPU_DEVICES="2",
        SOFTGPU_MEMORY="1M",
    )
    child("assert not cp.cuda.is_available()", SOFTGPU_DEVICES="0")


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    sys.exit(pytest.main([__file__, "-q", "-p", "no:cacheprovider", *sys.argv[1:]]))
