"""Puts cbbgpu in the place of L-BFGS-B or SLSQP, for code that names that method where its caller cannot change it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any

import scipy.optimize

import cbbgpu

_OURS = {"L-BFGS-B": cbbgpu.scipy_lbfgsb, "SLSQP": cbbgpu.scipy_method}


@dataclass
class Tally:
    solves: int = 0
    evaluations: int = 0
    fun: float = 0.0  # the sum of the final values


@contextmanager
def substituted(ours: bool, name: str = "L-BFGS-B") -> Iterator[Tally]:
    """Counts the solves by that method in every module that is loaded, and hands them to cbbgpu if `ours`."""
    minimize = scipy.optimize.minimize
    fmin = scipy.optimize.fmin_l_bfgs_b
    tally = Tally()

    @wraps(minimize)
    def new_minimize(fun: Any, x0: Any, args: Any = (), method: Any = None, *more: Any, **keywords: Any) -> Any:
        default = "SLSQP" if keywords.get("constraints") else "BFGS" if keywords.get("bounds") is None else "L-BFGS-B"
        if str(method or default).upper() != name:
            return minimize(fun, x0, args, method, *more, **keywords)
        tally.solves += 1
        result = minimize(fun, x0, args, _OURS[name] if ours else method, *more, **keywords)
        tally.evaluations = tally.evaluations + result.nfev
        tally.fun = tally.fun + result.fun
        return result

    @wraps(fmin)
    def new_fmin(*args: Any, **keywords: Any) -> Any:
        tally.solves += 1
        x, f, details = (cbbgpu.fmin_l_bfgs_b if ours else fmin)(*args, **keywords)
        tally.evaluations = tally.evaluations + details["funcalls"]
        tally.fun = tally.fun + f
        return x, f, details

    swaps = {"minimize": (minimize, new_minimize)} | ({"fmin_l_bfgs_b": (fmin, new_fmin)} if name == "L-BFGS-B" else {})
    places = [
        (module, function)
        for module in list(sys.modules.values())
        for function, (old, _) in swaps.items()
        if getattr(module, "__dict__", {}).get(function) is old
    ]
    for module, function in places:
        setattr(module, function, swaps[function][1])
    try:
        yield tally
    finally:
        for module, function in places:
            setattr(module, function, swaps[function][0])
