"""The forms that x0, f and the gradient may take, and the errors for those they may not."""

import numpy as np
import pytest
from array_api_compat import array_namespace
from commands import output
from functions import START, bowl, rosenbrock
from sides import host_copy

import cbbgpu


def sphere(x):
    return np.sum((x - 3) ** 2), 2 * (x - 3)


def unaligned(values):
    array = np.zeros(8 * len(values) + 1, np.uint8)[1:].view(np.float64)
    array[:] = values
    return array


STARTS = {
    "list": [1, 2.5],
    "scalar": 1.0,
    "integer": np.arange(4),
    "unsigned": np.arange(4, dtype=np.uint8),
    "3-d": np.ones((2, 3, 4)),
    "strided": np.arange(10.0)[::-3],
    "fortran": np.arange(6.0).reshape(2, 3).T,
    "read-only broadcast": np.broadcast_to(np.float32(1), (4, 5)),
    "big-endian": np.arange(4, dtype=">f8"),
    "unaligned": unaligned([1, 2]),
}


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize("backend", ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def test_forms_of_x0(name, kernels, backend, method):
    x0, before, seen = STARTS[name], np.array(STARTS[name]), []

    def fun(x):
        seen.append(host_copy(x))
        return sphere(x)

    result = cbbgpu.minimize(fun, x0, jac=True, kernels=kernels, backend=backend, method=method).to_numpy()
    assert result.success
    assert result.x.shape == result.jac.shape == before.shape
    assert result.x.dtype == ("float32" if before.dtype == "float32" else "float64")
    np.testing.assert_allclose(result.x, 3, atol=1e-4)
    np.testing.assert_array_equal(seen[0], before)
    np.testing.assert_array_equal(x0, before)
    assert result.x.flags.writeable


WEIGHTS = np.arange(1.0, 13).reshape(3, 4)
GRADIENT_FORMS = {
    "transposed": lambda xp, g: xp.reshape(xp.reshape(g.T, (-1,)), (4, 3)).T,
    "strided": lambda xp, g: xp.stack([g, -g], axis=-1)[..., 0],
    "offset": lambda xp, g: xp.reshape(xp.concat([g[0, :1], xp.reshape(g, (-1,))])[1:], (3, 4)),
    "float32": lambda xp, g: xp.astype(g, xp.float32),
}


@pytest.mark.parametrize("form", GRADIENT_FORMS)
def test_forms_of_the_gradient(solver, form):
    weights = solver.array(WEIGHTS)

    def fun(x):
        xp, error = array_namespace(x), x - weights
        return xp.sum(weights * error * error) / 2, GRADIENT_FORMS[form](xp, weights * error)

    result = cbbgpu.minimize(fun, solver.array(0 * WEIGHTS), jac=True, **solver.options).to_numpy()
    assert result.success
    np.testing.assert_allclose(result.x, WEIGHTS, atol=1e-6)


def test_a_broadcast_gradient(solver):
    def fun(x):
        xp = array_namespace(x)
        excess = xp.sum(x) - 12
        return excess**2 / 2, xp.broadcast_to(excess, x.shape)

    result = cbbgpu.minimize(fun, solver.array(np.zeros((2, 3))), jac=True, **solver.options).to_numpy()
    np.testing.assert_allclose(result.x, 2)


@pytest.mark.parametrize("convert", [list, unaligned, lambda g: g.astype(">f8"), np.ma.array])
def test_host_forms_of_the_gradient(convert):
    result = cbbgpu.minimize(lambda x: (sphere(x)[0], convert(sphere(x)[1])), START, jac=True, kernels="fused")
    np.testing.assert_allclose(result.x, 3)


def test_the_three_forms_of_jac_agree(solver):
    diagonal = solver.array(np.geomspace(1, 100, 9))

    def value(x, d):
        return array_namespace(x).sum(d * x * x) / 2

    def in_place(x, out, d):
        out[...] = d * x
        return value(x, d)

    forms = [(value, lambda x, d: d * x), (lambda x, d: (value(x, d), d * x), True), (in_place, "inplace")]
    x0 = solver.array(np.ones(9))
    results = [cbbgpu.minimize(f, x0, diagonal, jac=jac, **solver.options).to_numpy() for f, jac in forms]
    assert results[0].success
    for result in results[1:]:
        assert result.nfev == result.njev == results[0].nfev
        np.testing.assert_array_equal(result.x, results[0].x)


def test_an_out_that_is_never_filled_is_no_success(solver):
    result = cbbgpu.minimize(lambda x, out: 1.0, solver.array(np.ones(5000)), jac="inplace", **solver.options)
    assert result.status == cbbgpu.Status.NOT_FINITE_AT_START
    assert "every element of out" in result.message


@pytest.mark.parametrize(
    ("returned", "error", "words"),
    [
        (lambda x: (1.0, x[:, None]), ValueError, r"\(4, 1\).*\(4,\)"),
        (lambda x: (1.0, x[:2]), ValueError, r"\(2,\).*\(4,\)"),
        (lambda x: (x, x), ValueError, r"scalar.*\(\).*\(4,\)"),
        (lambda x: (None, x), TypeError, "NoneType"),
        (lambda x: (1j, x), TypeError, "real number"),
        (lambda x: (1.0, None), TypeError, "gradient is a NoneType"),
        (lambda x: (1.0, 1j * x), TypeError, "complex"),
        (lambda x: 1.0, TypeError, r"pair \(f, g\)"),
    ],
)
def test_what_the_objective_may_not_return(any_side, returned, error, words):
    with pytest.raises(error, match=words):
        cbbgpu.minimize(returned, any_side.array(np.ones(4)), jac=True, kernels=any_side.kernels)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": [1.0, np.nan]}, "x0 must be finite"),
        ({"x0": np.r_[np.ones(100_000), np.inf]}, "x0 must be finite"),
        ({"x0": np.ones(2, np.float16)}, "x0 must be float32, float64.*float16"),
        ({"x0": ["a", "b"]}, "x0 must be an array of numbers"),
        ({"x0": [[1], [2, 3]]}, "x0 must be an array of numbers"),
        ({"x0": None}, "x0 must be an array of numbers"),
        ({"fun": 3}, "fun must be callable"),
        ({"gtol": -1}, "gtol must be a number >= 0"),
        ({"rtol": np.nan}, "rtol must be a number >= 0"),
        ({"gtol": "1e-6"}, "gtol must be a number"),
        ({"maxiter": 2.5}, "maxiter must be a whole number"),
        ({"maxiter": np.ones(2)}, "maxiter must be a whole number"),
        ({"history": np.ones(2)}, "history must be True or False"),
        ({"maxfun": 0}, "maxfun must be a whole number >= 1"),
        ({"max_time": -1}, "max_time"),
        ({"method": "newton"}, "method.*'acbb', 'cbb', 'bb', 'spg', 'abbmin', 'lbfgs', 'cg', 'prp.'"),
        ({"method": cbbgpu.ACBB}, "method.*settings object"),
        ({"backend": "tpu"}, "backend.*'numpy', 'cupy'"),
        ({"backend": "cupy:-1"}, "backend.*'numpy', 'cupy'"),
        ({"kernels": "fast"}, "kernels.*'auto', 'portable', 'fused'"),
        ({"jac": None}, "(?s)jac=True.*jac=callable.*inplace"),
        ({"jac": "2-point"}, "(?s)2-point.*jac=True"),
        ({"callback": 3}, "callback must be callable"),
        ({"keep_best": "no"}, "keep_best must be True or False"),
        ({"resume": True}, "resume=True needs checkpoint"),
        ({"checkpoint_every": -1}, "checkpoint_every"),
        ({"comm": "world"}, "comm must be an mpi4py communicator"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cbbgpu.minimize(**{"fun": rosenbrock, "x0": START, "jac": True, **options})


def test_numpy_scalars_serve_as_options(tmp_path):
    options = {"maxiter": np.int64(3), "maxfun": np.inf, "gtol": np.float32(1e-3), "keep_best": np.True_}
    method = cbbgpu.ACBB(max_cycle=np.int32(3), cosine=np.float32(0.9))
    assert cbbgpu.minimize(rosenbrock, START, jac=True, method=method, checkpoint=tmp_path / "c", **options).nit == 3


def test_a_device_without_float64_sums_in_float32():
    import array_api_strict as xp

    x0 = xp.ones(5, dtype=xp.float32, device=xp.Device("no_float64"))
    result = cbbgpu.minimize(lambda x: (xp.sum((x - 3) ** 2), 2 * (x - 3)), x0, jac=True)
    assert result.success
    assert result.x.device == x0.device
    with pytest.raises(RuntimeError, match="no fused kernels"):
        cbbgpu.minimize(sphere, x0, jac=True, kernels="fused")


def test_auto_fuses_large_problems_only():
    small, large = (cbbgpu.minimize(bowl(np.ones(n)), np.ones(n), jac=True) for n in (100, 100_000))
    assert (small.kernels, large.kernels, large.backend) == ("portable", "fused", "numpy")


def test_importing_and_a_small_solve_load_no_extra_and_start_no_thread():
    code = """
import sys, threading, cbbgpu
p = cbbgpu.problems.rosenbrock(100)
print(cbbgpu.minimize(p.inplace, p.x0, jac="inplace").success, threading.active_count())
print(*{"numba", "cupy", "scipy", "torch", "jax", "mpi4py", "matplotlib"} & set(sys.modules))
"""
    assert output("-c", code).split() == ["True", "1"]


def test_without_the_extras_auto_falls_back_and_a_demand_names_the_install_command():
    code = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("numba", "cupy"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
sys.meta_path.insert(0, Absent())
import cbbgpu
p = cbbgpu.problems.rosenbrock(50_000)
result = cbbgpu.minimize(p.inplace, p.x0, jac="inplace", backend="auto")
print(result.success, result.backend, result.kernels)
for demand in ({"kernels": "fused"}, {"backend": "cupy"}):
    try:
        cbbgpu.minimize(p.fun, p.x0, jac=True, **demand)
    except RuntimeError as error:
        print(error)
"""
    fallback, fused, gpu = output("-c", code).splitlines()
    assert fallback == "True numpy portable"
    assert "pip install numba" in fused
    assert "CuPy is not installed" in gpu
    assert "pip install" in gpu
