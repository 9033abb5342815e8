"""Minimise smooth functions of millions to billions of variables, on NumPy or CuPy."""

from ._minimize import minimize
from ._result import Result
from ._solver.methods import ACBB, BB, CBB, SPG, ABBmin
from ._status import Status
from ._version import __version__

__all__ = ["ACBB", "BB", "CBB", "SPG", "ABBmin", "Result", "Status", "__version__", "minimize"]
