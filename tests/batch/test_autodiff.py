"""Batches of torch tensors and JAX arrays, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from batches import centres_of
from commands import ROOT, output

import cbbgpu

jax.config.update("jax_enable_x64", True)
CENTRES, FEW = centres_of(5, 3), cbbgpu.LBFGS(pairs=3)  # which compile sooner


def bowls(x, centres):
    return ((x - centres) ** 2 + (x - centres) ** 4).sum(axis=1)


@pytest.mark.parametrize("kernels", ["portable", "fused"])
def test_torch_differentiates_each_row_past_one_that_is_nan(kernels, dtype):
    centres = torch.tensor(np.r_[CENTRES, [[np.nan] * 3]].astype(dtype))
    with torch.no_grad():
        result = cbbgpu.minimize_batch(bowls, torch.zeros_like(centres, requires_grad=True), centres, kernels=kernels)
    assert result.success.tolist() == [True] * 5 + [False]
    assert (result.x.dtype, result.fun.dtype, result.x.requires_grad) == (centres.dtype, centres.dtype, False)
    np.testing.assert_allclose(result.x[:5], CENTRES, rtol=1e-4)


def test_under_jit_it_gives_the_eager_answer_as_a_pytree(dtype):
    def solve(centres):
        return cbbgpu.minimize_batch(
            bowls, jnp.zeros_like(centres), centres, bounds=(0, np.array([1.3, 9, 9])), method=FEW
        )

    centres = jnp.asarray(CENTRES, dtype)
    for result in (jax.jit(solve)(centres), solve(centres)):
        assert result.success.all()
        assert (result.x.dtype, len(jax.tree.leaves(result))) == (dtype, 7)
        np.testing.assert_allclose(result.x, np.minimum(CENTRES, [1.3, 9, 9]), rtol=1e-4)


def test_under_vmap_with_traced_bounds_and_a_closure():
    def solve(centre, upper):
        return cbbgpu.minimize_batch(
            lambda x: bowls(x, centre), jnp.zeros((1, 3)), bounds=(None, upper), method=FEW, gtol=1e-9
        )

    result = jax.jit(jax.vmap(solve))(CENTRES, jnp.linspace(1, 2, 5))
    assert "5 CONVERGED" in repr(result)
    np.testing.assert_allclose(result.x[:, 0], np.minimum(CENTRES, np.linspace(1, 2, 5)[:, None]))


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_differentiating_through_it_is_refused(transform):
    with pytest.raises(TypeError, match="cannot be differentiated"):
        transform(lambda c: cbbgpu.minimize_batch(bowls, jnp.zeros((5, 3)), c).x.sum())(jnp.asarray(CENTRES))


def test_what_needs_python_is_refused_under_jit():
    with pytest.raises(ValueError, match="max_time and progress"):
        jax.jit(lambda c: cbbgpu.minimize_batch(bowls, 0 * c, c, max_time=1).x)(CENTRES)
    with pytest.raises(TypeError, match="minimize_batch, with one row"):
        jax.jit(lambda x: cbbgpu.minimize(jnp.sum, x).x)(CENTRES)


def test_a_row_that_is_nan_does_not_hide_a_detached_objective():
    centres = torch.tensor(np.r_[CENTRES, [[np.nan] * 3]])
    with pytest.raises(ValueError, match="no detach"):
        cbbgpu.minimize_batch(lambda x, c: bowls(x.detach(), c), torch.zeros_like(centres), centres)


def test_under_jit_with_a_numpy_start_crossed_bounds_and_strict_promotion():
    def solve(centres, upper):
        fun = lambda x, c: jnp.sum(jnp.cosh(x - c), axis=1)  # noqa: E731
        return cbbgpu.minimize_batch(fun, np.zeros((5, 3)), centres, bounds=(-1, upper), method=FEW)

    upper = np.array([[9], [-2], [9], [np.nan], [9]], "float32")
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jax.jit(solve)(CENTRES.astype("float32"), upper).to_numpy()
    assert result.success.tolist() == [True, False, True, False, True]
    np.testing.assert_allclose(result.x[::2], CENTRES[::2], rtol=1e-3)


def test_on_any_device_on_sharded_rows_and_under_pmap_and_shard_map():
    output(ROOT / "tests" / "batch" / "jax_devices.py")
