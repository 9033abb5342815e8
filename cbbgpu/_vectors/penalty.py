"""Reads `penalty=` and `project=`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._backends import describe, to_numpy
from .._types import Array
from .layout import Layout, dtype_name

USE_BB = 'use method="acbb" or "abbmin"'


@dataclass(frozen=True, eq=False)
class L1:
    """The penalty sum(weight * abs(x)), for `minimize(..., penalty=L1(weight))`. It makes variables exactly 0.

    Attributes:
        weight: A number >= 0, or an array of them that broadcasts to x, or a nest of either if x0 is a nest.
            A weight of 0 leaves its variable free, as an intercept should be.
    """

    weight: Any

    def __post_init__(self) -> None:
        if isinstance(self.weight, float | int | str) and _checks.at_least("weight", self.weight, 0) == math.inf:
            raise ValueError("weight must be finite; got inf")


class Prox:
    """The caller's penalty or projection, on flat vectors."""

    def __init__(self, layout: Layout, penalty: Any, project: Callable[[Any], Any] | None) -> None:
        self._layout = layout
        self._penalty = penalty
        self._project = project
        self.kind = "prox" if project is None else "project"
        self.name = "penalty.prox" if project is None else "project"
        self.has_failed = False  # it has returned NaN or inf
        if project is not None:
            _checks.function("project", project)
        elif not (callable(penalty) and callable(getattr(penalty, "prox", None))):
            raise TypeError(
                f"penalty must be cbbgpu.L1(weight), or have h(x) and h.prox(v, step); got {describe(penalty)}"
            )
        is_pyproximal = any(kind.__module__.startswith("pyproximal") for kind in type(penalty).__mro__)
        self._view = layout.as_one_row() if is_pyproximal else layout  # its operators work on flat arrays

    def apply(self, v: Array, step: float) -> Array:
        """In the memory of v, which the caller's code may write to."""
        view = self._view
        backend = self._layout.backend
        lent = view.shaped(v)
        result = self._penalty.prox(lent, step) if self._project is None else self._project(lent)
        if backend.holds(result) and result.ndim == 1 and result.shape[0] == math.prod(view.shape):
            if not view.has_one_order:
                raise ValueError(
                    f"the result of {self.name} is flat, and so ambiguous: x0's keys could count in the order written, "
                    "or sorted. Return a nest like x0."
                )
            view = view.as_one_row()
        flat = view.flatten(result, f"the result of {self.name}")
        if not backend.mutable:
            return backend.copy(flat, flat.dtype)  # or a later step could be given memory that is the caller's
        v[...] = flat
        return v

    def value(self, x: Array) -> float:
        """inf outside the domain. As in PyProximal, True means inside a set and False outside it."""
        if self._project is not None:
            return 0.0
        value = self._view.lend(self._penalty, x)
        if isinstance(value, bool | np.bool_) or (hasattr(value, "dtype") and dtype_name(value) == "bool"):
            return 0.0 if value else math.inf
        return float(to_numpy(value).item() if hasattr(value, "dtype") else value)
