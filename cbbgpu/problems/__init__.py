"""Test problems of any size, written once against the array API.

problem = cbbgpu.problems.rosenbrock(1_000_000)
cbbgpu.minimize(problem.fun, problem.x0, problem.args, jac=True, backend="auto")
"""

from ._denoise import denoise
from ._logistic import logistic
from ._pde import pde
from ._problem import Problem
from ._quadratic import quadratic
from ._rosenbrock import rosenbrock

__all__ = ["Problem", "denoise", "logistic", "pde", "quadratic", "rosenbrock"]
