"""Minimise smooth functions of millions to billions of variables, on NumPy or CuPy."""

from . import problems
from ._adapters.scipy import scipy_method
from ._check_gradient import check_gradient
from ._minimize import minimize
from ._quadratic import quadratic
from ._result import Result
from ._solver.methods import ACBB, BB, CBB, CG, LBFGS, PRP, SPG, ABBmin
from ._status import Status
from ._version import __version__

__all__ = [
    "ACBB",
    "BB",
    "CBB",
    "CG",
    "LBFGS",
    "PRP",
    "SPG",
    "ABBmin",
    "Result",
    "Status",
    "__version__",
    "check_gradient",
    "minimize",
    "problems",
    "quadratic",
    "scipy_method",
]
