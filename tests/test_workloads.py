"""The real workloads that the headline figures rest on."""

import numpy as np
import pytest

import cbbgpu
from benchmarks import workloads
from benchmarks.support import solvers


@pytest.mark.parametrize("name", workloads.WORKLOADS)
def test_each_gradient_belongs_to_its_objective(name):
    task = workloads.load(name)
    inside = task.x0 + np.random.default_rng(0).uniform(0.01, 0.02, task.x0.shape)
    assert cbbgpu.check_gradient(task.fill, inside, jac="inplace").ok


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
