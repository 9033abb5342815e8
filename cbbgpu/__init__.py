"""Minimise smooth functions of millions to billions of variables, on NumPy or CuPy."""

import importlib
from typing import Any

from . import problems
from ._adapters.lbfgsb import fmin_l_bfgs_b, scipy_lbfgsb
from ._adapters.scipy import scipy_method
from ._adapters.torch import fit
from ._batch.front import minimize_batch
from ._check_gradient import check_gradient
from ._constraints.constraint import Constraint
from ._metric.grid import Grid
from ._minimize import minimize
from ._quadratic import quadratic
from ._result import Result
from ._solver.methods import ACBB, BB, CBB, CG, LBFGS, PRP, SPG, ABBmin
from ._status import Status
from ._vectors.penalty import L1
from ._version import __version__

__all__ = [
    "ACBB",
    "BB",
    "CBB",
    "CG",
    "L1",
    "LBFGS",
    "PRP",
    "SPG",
    "ABBmin",
    "Constraint",
    "Grid",
    "Result",
    "Status",
    "__version__",
    "check_gradient",
    "fit",
    "fmin_l_bfgs_b",
    "minimize",
    "minimize_batch",
    "problems",
    "quadratic",
    "scipy_lbfgsb",
    "scipy_method",
]


def __getattr__(name: str) -> Any:
    """`cbbgpu.optim` imports torch, so it waits until it is asked for."""
    if name != "optim":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(".optim", __name__)
