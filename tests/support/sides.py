"""An array library with a kernel set, so that one test runs on all of them."""

import importlib

import numpy as np
import pytest

import cbbgpu
from cbbgpu._backends import to_numpy

GPU_SIDES = ["cupy-portable", "cupy-fused"]
KERNEL_SETS = ["numpy-portable", "numpy-fused", "strict-portable", *GPU_SIDES]
LIBRARY_SIDES = ["torch-portable", "torch-fused", "jax-portable"]


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.gpu] * (name in GPU_SIDES)) for name in names]


def every_side_but(name):
    return pytest.mark.parametrize(
        "any_side", marked(n for n in KERNEL_SETS + LIBRARY_SIDES if n != name), indirect=True
    )


class Side:
    def __init__(self, name):
        self.library, self.kernels = name.split("-")

    def array(self, values):
        values = np.array(values)
        if self.library == "strict":
            import array_api_strict as xp

            return xp.asarray(values, device=xp.Device("device1"))
        if self.library == "jax":
            import jax

            jax.config.update("jax_enable_x64", True)
            return jax.numpy.asarray(values)
        return importlib.import_module(self.library).asarray(values)

    def wrap(self, fun):
        """A NumPy objective made to take and return this side's arrays."""

        def wrapped(x):
            with np.errstate(all="ignore"):
                f, g = fun(to_numpy(x))
            return f, self.array(g)

        return wrapped

    def solve(self, fun, x0, **options):
        result = cbbgpu.minimize(self.wrap(fun), self.array(x0), jac=True, kernels=self.kernels, **options)
        assert result.kernels == self.kernels
        return result.to_numpy()


def host_copy(array):
    return to_numpy(array).copy()
