"""Batches on four host devices of JAX, which must be asked for before JAX starts. `test_autodiff.py` runs it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cbbgpu

jax.config.update("jax_num_cpu_devices", 4)
CENTRES = np.random.default_rng(0).uniform(1, 2, (8, 3)).astype("float32")
ROWS = PartitionSpec("rows")


def solve(centres, x0=None, **options):
    x0 = np.zeros(centres.shape, "float32") if x0 is None else x0
    options |= {"bounds": (None, 1.75), "method": cbbgpu.LBFGS(pairs=1), "gtol": 1e-4}
    return cbbgpu.minimize_batch(lambda x, c: jnp.cosh(x - c).sum(axis=1), x0, centres, **options).x


def check(x, like=None):
    np.testing.assert_allclose(np.reshape(np.asarray(x), (8, 3)), np.minimum(CENTRES, 1.75), atol=1e-3)
    assert like is None or x.sharding.is_equivalent_to(like.sharding, x.ndim), x.sharding


def with_no_gather(function, centres):
    compiled = jax.jit(function).lower(centres).compile()
    assert "all-gather" not in compiled.as_text()
    return compiled(centres)


on_the_last = jax.device_put(CENTRES, jax.devices()[-1])
check(jax.jit(solve)(on_the_last), on_the_last)
check(solve(on_the_last, 0 * on_the_last), on_the_last)
check(jax.pmap(solve)(CENTRES.reshape(4, 2, 3)))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("rows",), (kind,))
    sharded = jax.device_put(CENTRES, NamedSharding(mesh, ROWS))
    with jax.set_mesh(mesh):
        check(solve(sharded, 0 * sharded), sharded)
        check(with_no_gather(lambda c: solve(c, 0 * c), sharded), sharded)
in_blocks = jax.shard_map(solve, mesh=mesh, in_specs=ROWS, out_specs=ROWS)
check(with_no_gather(in_blocks, sharded), sharded)
first = jax.shard_map(lambda c: solve(c, maxiter=1), mesh=mesh, in_specs=ROWS, out_specs=ROWS)
np.testing.assert_allclose(jax.jit(first)(sharded), jax.jit(lambda c: solve(c, maxiter=1))(CENTRES), rtol=1e-5)
