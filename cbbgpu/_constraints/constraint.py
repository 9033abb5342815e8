"""`Constraint`, as callers write it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .. import _checks


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower <= fun(x) <= upper, for `minimize(..., constraints=)`. Equal limits make an equality.

    Attributes:
        fun: Returns a real number, or an array of any shape on x's device. It gets x alone, and no `args`.
        lower, upper: Numbers, or arrays that broadcast to that shape. None is no limit.
        vjp: `vjp(x, v)` returns the gradient of sum(v * fun(x)), like x in form. v has the shape of fun(x).
            None for autodiff of torch and JAX arrays.
    """

    fun: Callable[[Any], Any]
    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    vjp: Callable[[Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        _checks.function("the fun of a Constraint", self.fun)
        if self.vjp is not None:
            _checks.function("vjp", self.vjp)
        if self.lower is None and self.upper is None:
            raise ValueError("a Constraint needs a limit: write upper=0 for fun(x) <= 0, or lower=0, upper=0 for == 0")
