"""The arguments of `minimize`, as one record."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._result import Iterate
from .._solver.methods import AnyMethod
from .._types import Array


@dataclass(frozen=True, kw_only=True)
class Options:
    """As the caller gave them, still unchecked. `minimize` has their meanings and defaults."""

    fun: Callable[..., Any]
    x0: Array
    args: Any
    jac: bool | str | Callable[..., Any] | None
    has_aux: bool
    method: str | AnyMethod
    backend: str | None
    bounds: Any
    constraints: Any
    penalty: Any
    project: Callable[[Any], Any] | None
    precondition: Any
    first_step: float | None
    gtol: float | None
    rtol: float | None
    ftol: float | None
    ctol: float | None
    maxiter: float | None
    maxfun: float | None
    max_time: float | None
    callback: Callable[[Iterate], Any] | None
    keep_best: bool
    kernels: str
    progress: bool
    history: bool
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: float
    resume: bool
    comm: Any
