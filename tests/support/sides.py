"""An array library with a kernel set and a method, so that one test runs on all of them."""

import importlib

import numpy as np
import pytest

import cbbgpu
from cbbgpu._backends import to_numpy

GPU_SIDES = ["cupy-portable", "cupy-fused"]
KERNEL_SETS = ["numpy-portable", "numpy-fused", "strict-portable", *GPU_SIDES]
LIBRARY_SIDES = ["torch-portable", "torch-fused", "jax-portable"]


METHODS = {"lbfgs1": cbbgpu.LBFGS(pairs=1)}
# ACBB runs everywhere. The others run where their code differs, and the tests of their passes run on every side.
OTHER_METHODS = [
    *(f"{name}-lbfgs" for name in KERNEL_SETS if name != "cupy-portable"),
    *(f"{name}-cg" for name in ("numpy-portable", "numpy-fused", "cupy-fused")),
    *(f"{name}-lbfgs1" for name in ("numpy-portable", "numpy-fused")),
    "numpy-portable-prp+",
]
OTHER_METHODS_ON_LIBRARIES = [f"{name}-{method}" for name in LIBRARY_SIDES for method in ("lbfgs", "cg")]
EVERY_SOLVER = KERNEL_SETS + OTHER_METHODS + LIBRARY_SIDES + OTHER_METHODS_ON_LIBRARIES


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.gpu] * name.startswith("cupy")) for name in names]


def every_side_but(name):
    return pytest.mark.parametrize(
        "any_side", marked(n for n in KERNEL_SETS + LIBRARY_SIDES if n != name), indirect=True
    )


def every_solver_but(*words):
    """Those whose names hold none of the words."""
    return pytest.mark.parametrize(
        "any_solver", marked(n for n in EVERY_SOLVER if not any(word in n for word in words)), indirect=True
    )


with_bounds = pytest.mark.parametrize(
    "solver", marked(n for n in KERNEL_SETS + OTHER_METHODS if not n.endswith(("cg", "prp+"))), indirect=True
)

# The software device is slow at the many sums of the other families. Long tests of code that all share leave them out.
acbb_alone_on_the_gpu = pytest.mark.parametrize(
    "solver", marked(n for n in KERNEL_SETS + OTHER_METHODS if not n.startswith("cupy-fused-")), indirect=True
)


class Side:
    def __init__(self, name):
        self.library, self.kernels, self.method = (*name.split("-"), "acbb")[:3]
        self.options = {"kernels": self.kernels, "method": METHODS.get(self.method, self.method)}
        self.takes_bounds = self.method not in ("cg", "prp+")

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

    def slack_of_sums(self, vector):
        """The CUDA kernels add up to 16 float32 terms in float32. All else is summed in float64."""
        is_narrow = (self.library, self.kernels, vector.dtype) == ("cupy", "fused", "float32")
        return {"rtol": 2e-6, "atol": 2e-6 * vector.size**0.5} if is_narrow else {"rtol": 1e-12, "atol": 1e-10}

    def wrap(self, fun):
        """A NumPy objective made to take and return this side's arrays."""

        def wrapped(x):
            with np.errstate(all="ignore"):
                f, g = fun(to_numpy(x))
            return f, self.array(g)

        return wrapped

    def solve(self, fun, x0, **options):
        result = cbbgpu.minimize(self.wrap(fun), self.array(x0), jac=True, **self.options | options)
        assert result.kernels == self.kernels
        return result.to_numpy()


def host_copy(array):
    return to_numpy(array).copy()
