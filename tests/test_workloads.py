"""The real workloads that the headline figures rest on."""

import numpy as np
import pytest
import scipy.optimize

import cbbgpu
from benchmarks import workloads
from benchmarks.batches.fits import FITS
from benchmarks.batches.units import polished
from benchmarks.support import solvers


@pytest.mark.parametrize("name", workloads.WORKLOADS)
def test_each_gradient_belongs_to_its_objective(name):
    task = workloads.load(name)
    inside = task.x0 + np.random.default_rng(0).uniform(0.01, 0.02, task.x0.shape)
    assert cbbgpu.check_gradient(task.fill, inside, jac="inplace").ok


@pytest.mark.parametrize("name", workloads.MIXED)
def test_each_block_has_its_own_gradient_in_any_unit(name):
    workload = workloads.MIXED[name](0)
    rng = np.random.default_rng(0)
    # One block at a time, since a large one would hide an error in a small one.
    for block in workload.blocks:
        posed = workload.pose({block: 1e6})
        x = {key: start + rng.uniform(0.01, 0.02, start.shape) for key, start in posed.x0.items()}
        step = rng.standard_normal(x[block].shape)
        ahead, behind = (posed.fun(x | {block: x[block] + sign * step})[0] for sign in (1, -1))
        assert (ahead - behind) / 2 == pytest.approx(np.sum(posed.fun(x)[1][block] * step), rel=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("nest", [True, False])
def test_a_unit_changes_the_numbers_but_not_the_problem(nest, dtype):
    workload = workloads.MIXED["waveform"](0)
    task = workload.task()
    posed = workload.pose({"speed": 1024.0}, dtype, nest)
    f, g = posed.fun(posed.x0)
    assert f == pytest.approx(task.fill(task.x0, np.empty_like(task.x0)))
    assert (g["speed"] if nest else g).dtype == dtype
    assert (posed.x0["speed"] if nest else posed.x0).max() == 1024
    for theirs, natural in zip((posed.x0, *posed.bounds), (task.x0, *task.bounds), strict=True):
        np.testing.assert_allclose(posed.natural(theirs), natural, rtol=1e-7)


def test_a_unit_for_no_block_is_refused():
    with pytest.raises(ValueError, match="no block is named"):
        workloads.MIXED["destriping"](0).pose({"offset": 10.0})


@pytest.mark.parametrize("name", FITS)
def test_the_judge_of_the_fits_finds_scipys_least_squares(name):
    fits = FITS[name][0](1, 0)
    unit = np.where(fits.x0[0] == 0, 1e-3, fits.x0[0])
    size = np.abs(fits.data).max()

    def residual(x):
        return (fits.model(unit * x[None])[0] - fits.data)[0] / size

    # By differences, so that this checks the derivatives too.
    bounds = [side / unit for side in fits.bounds or (-np.inf, np.inf)]
    theirs = scipy.optimize.least_squares(residual, fits.x0[0] / unit, "3-point", bounds, ftol=1e-14, gtol=1e-14)
    assert polished(fits, fits.x0)[0] / size**2 == pytest.approx(theirs.cost, rel=1e-7)
    g = fits.objective(fits.x0, fits.data)[1][0] * unit / size**2
    start = scipy.optimize.least_squares(residual, fits.x0[0] / unit, "3-point", max_nfev=1)
    np.testing.assert_allclose(g, start.grad, rtol=1e-3)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def test_lbfgs_deblurs_a_photograph_on_the_fused_path_in_fewer_evaluations_than_scipy(backend):
    task = workloads.deblur_nonnegative(1, side=64).task()

    def fill(x, out):  # on the host, so that it needs no FFT on the device
        g = np.empty(x.shape)
        f = task.fill(x if backend == "numpy" else x.get(), g)
        out[...] = g if backend == "numpy" else cbbgpu._backends.backend_of(x).take(g)
        return f

    options = {"method": "lbfgs", "bounds": (0, None), "gtol": task.gtol, "backend": backend, "kernels": "fused"}
    result = cbbgpu.minimize(fill, task.x0, jac="inplace", **options).to_numpy()
    assert result.success
    assert task.grad_norm(result.x) <= task.gtol
    assert result.nfev < solvers.run(solvers.SOLVERS["L-BFGS-B"], task).evaluations
