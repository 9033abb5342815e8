"""Puts cbbgpu in the place of L-BFGS-B, for code that names that method where its caller cannot change it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any

import scipy.optimize

import cbbgpu


@dataclass
class Tally:
    solves: int = 0
    evaluations: int = 0
    fun: float = 0.0  # the sum of the final values


@contextmanager
def substituted(ours: bool) -> Iterator[Tally]:
    """Counts the solves by L-BFGS-B in every module that is loaded, and hands them to cbbgpu if `ours`."""
    minimize = scipy.optimize.minimize
    fmin = scipy.optimize.fmin_l_bfgs_b
    tally = Tally()

    @wraps(minimize)
    def new_minimize(fun: Any, x0: Any, args: Any = (), method: Any = None, *more: Any, **keywords: Any) -> Any:
        is_default = method is None and keywords.get("bounds") is not None and not keywords.get("constraints")
        if not (is_default or str(method).lower() == "l-bfgs-b"):
            return minimize(fun, x0, args, method, *more, **keywords)
        tally.solves += 1
        result = minimize(fun, x0, args, cbbgpu.scipy_lbfgsb if ours else method, *more, **keywords)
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

    swaps = {"minimize": (minimize, new_minimize), "fmin_l_bfgs_b": (fmin, new_fmin)}
    places = [
        (module, name)
        for module in list(sys.modules.values())
        for name, (old, _) in swaps.items()
        if getattr(module, "__dict__", {}).get(name) is old
    ]
    for module, name in places:
        setattr(module, name, swaps[name][1])
    try:
        yield tally
    finally:
        for module, name in places:
            setattr(module, name, swaps[name][0])
