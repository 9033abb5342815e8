"""`minimize` on four host devices of JAX, which must be asked for before JAX starts. `test_sharded.py` runs it."""

import re
import sys
import tempfile
import warnings
from contextlib import nullcontext
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import cbbgpu
from cbbgpu._kernels.portable import jitted

warnings.simplefilter("error")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
KIND = AxisType[sys.argv[1]]
MESH = jax.make_mesh((2, 2), ("a", "b"), (KIND, KIND))
CENTRES = np.random.default_rng(0).uniform(1, 2, (8, 12))
FEW = cbbgpu.LBFGS(pairs=2)


def on(spec, values):
    return jax.device_put(values, NamedSharding(MESH, spec))


def bowl(x, centres):
    return jnp.cosh(x - centres).sum()


def check(x, expected, like):
    np.testing.assert_allclose(x, expected, rtol=1e-5)
    assert x.sharding.is_equivalent_to(like.sharding, x.ndim), x.sharding


def forbid_moving_vectors():
    """Reads every program of the solver. Only a few totals may cross between devices."""
    program = jitted._program
    seen = set()

    def watched(*key):
        def run(*values):
            if key[-1] and key not in seen:
                seen.add(key)
                text = program(*key).lower(*values).compile().as_text()
                assert not re.search("all-gather|all-to-all|collective-permute", text), key[1]
            return program(*key)(*values)

        return run

    jitted._program = watched
    return seen


def an_array_by_columns_within_bounds():
    centres = on(P(None, ("a", "b")), CENTRES)
    upper = np.full_like(CENTRES, 1.9) - np.arange(12) / 20
    kept = []
    bounds = (0, jax.device_put(upper, centres.sharding))
    result = cbbgpu.minimize(bowl, 0 * centres, (centres,), bounds=bounds, callback=lambda at: kept.append(at.x))
    assert result.success
    check(result.x, np.minimum(CENTRES, upper), centres)
    check(result.jac, np.sinh(np.asarray(result.x) - CENTRES), centres)
    assert not any(x.is_deleted() for x in kept)


def a_tree_in_two_units_with_a_checkpoint():
    def fun(x, centres):
        return bowl(x["w"], centres) + bowl(1e4 * x["bias"], 1.5) + bowl(x["gain"], 2.0)

    centres = on(P("a", "b"), CENTRES)
    x0 = {"w": 0 * centres + 1, "bias": on(P("b"), np.full(40, 1e-4)), "gain": jnp.ones(())}
    on_one_device = jax.tree.map(np.asarray, x0)
    options = {"method": FEW, "bounds": {"w": (None, 1.75), "bias": None, "gain": None}}
    with tempfile.TemporaryDirectory() as folder:
        options["checkpoint"] = Path(folder) / "state"
        whole = cbbgpu.minimize(fun, x0, (centres,), **options)
        early = cbbgpu.minimize(fun, x0, (centres,), maxiter=4, **options)
        stored = np.load(options["checkpoint"])["x"]
        np.testing.assert_array_equal(stored[41:], np.ravel(early.x["w"]))
        resumed = cbbgpu.minimize(fun, x0, (centres,), resume=True, **options)
    assert whole.success and resumed.nit == whole.nit
    np.testing.assert_array_equal(resumed.x["w"], whole.x["w"])
    check(whole.x["w"], np.minimum(CENTRES, 1.75), centres)
    check(whole.x["bias"], 1.5e-4, x0["bias"])

    @np.errstate(over="ignore")
    def on_numpy(x):
        shifts = {"w": x["w"] - CENTRES, "bias": 1e4 * x["bias"] - 1.5, "gain": x["gain"] - 2}
        g = {name: np.sinh(shift) * (1e4 if name == "bias" else 1) for name, shift in shifts.items()}
        return sum(np.cosh(shift).sum() for shift in shifts.values()), g

    del options["checkpoint"]
    alone = cbbgpu.minimize(on_numpy, on_one_device, jac=True, maxiter=4, **options)
    assert early.fun == pytest.approx(alone.fun, rel=1e-6)  # no value is counted once for each copy


def complex_variables():
    centres = on(P("a"), CENTRES[:, 0] + 1j * CENTRES[:, 1])
    fun = lambda x, c: (abs(x - c) ** 2).sum()  # noqa: E731
    check(cbbgpu.minimize(fun, 0 * centres, (centres,), gtol=1e-8).x, np.asarray(centres), centres)
    assert cbbgpu.check_gradient(fun, 0 * centres, (centres,))


def replicated_variables_with_sharded_data():
    rows = on(P(("a", "b")), CENTRES)
    fun = lambda x, rows: ((x - rows) ** 2).sum()  # noqa: E731
    both = jax.jit(jax.value_and_grad(fun))
    everywhere = on(P(), np.zeros(12))
    for x0 in (everywhere, jnp.zeros(12), np.zeros(12)):
        result = cbbgpu.minimize(both, x0, (rows,), jac=True, method=FEW, gtol=1e-8)
        np.testing.assert_allclose(result.x, CENTRES.mean(axis=0))
        assert result.fun == pytest.approx(8 * CENTRES.var(axis=0).sum())
    check(cbbgpu.minimize(fun, everywhere, (rows,), gtol=1e-8).x, CENTRES.mean(axis=0), everywhere)
    np.testing.assert_allclose(cbbgpu.minimize(fun, jnp.zeros(12), (rows,), gtol=1e-8).x, CENTRES.mean(axis=0))


def a_start_that_is_committed_to_no_device_follows_the_data():
    device = jax.devices()[2]
    centres = jax.device_put(CENTRES, device)
    for options in ({"bounds": (0, 3)}, {"method": FEW}):
        result = cbbgpu.minimize(bowl, jnp.zeros((8, 12)), (centres,), **options)
        assert result.x.devices() == {device}
        np.testing.assert_allclose(result.x, CENTRES, rtol=1e-5)


def a_checkpoint_keeps_no_vector_on_the_host():
    centres = on(P("a"), np.random.default_rng(0).uniform(1, 2, 1 << 18))
    held = []

    def note(_):
        held.append(sum(each._npy_value is not None for each in jax.live_arrays() if each.size >= centres.size))

    with tempfile.TemporaryDirectory() as folder:
        saving = {"checkpoint": Path(folder, "run.npz"), "checkpoint_every": 0}
        cbbgpu.minimize(bowl, 0 * centres, (centres,), method=FEW, maxiter=3, callback=note, **saving)
    assert held == [0, 0, 0]


def bad_input():
    x0 = on(P("a"), CENTRES)
    lower = np.where(np.arange(96).reshape(8, 12) == 61, 3.0, 0.0)
    with pytest.raises(ValueError, match=r"bounds at index \(5, 1\)"):
        cbbgpu.minimize(bowl, x0, (x0,), bounds=(lower, 2))
    with pytest.raises(ValueError, match="x0 must be finite"):
        cbbgpu.minimize(bowl, on(P("a"), np.where(lower > 0, np.nan, 1)), (x0,))
    with pytest.raises(ValueError, match="different meshes"):
        other = NamedSharding(jax.make_mesh((4,), ("c",)), P("c"))
        cbbgpu.minimize(bowl, {"u": x0, "v": jax.device_put(CENTRES, other)})
    with pytest.raises(ValueError, match="constraints need x on one device"):
        cbbgpu.minimize(bowl, x0, (x0,), constraints=cbbgpu.Constraint(jnp.sum, 0))
    with pytest.raises(ValueError, match="several devices"):
        cbbgpu.quadratic(lambda v: v, x0)


programs = forbid_moving_vectors()
with jax.set_mesh(MESH) if KIND is AxisType.Explicit else nullcontext():
    an_array_by_columns_within_bounds()
    a_tree_in_two_units_with_a_checkpoint()
    complex_variables()
    replicated_variables_with_sharded_data()
if KIND is AxisType.Explicit:  # and with no mesh set
    an_array_by_columns_within_bounds()
    replicated_variables_with_sharded_data()
if KIND is AxisType.Auto:
    a_start_that_is_committed_to_no_device_follows_the_data()
    a_checkpoint_keeps_no_vector_on_the_host()
bad_input()
assert len(programs) > 10
