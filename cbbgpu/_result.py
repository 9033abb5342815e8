"""What a solve returns, and what a callback sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ._backends import to_numpy
from ._status import MESSAGES, Status, Stop
from ._types import Array
from ._vectors.layout import Layout, dtype_name
from ._watch.history import History


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`x`, `fun`, `jac` and `grad_norm` belong to one point, and the arrays are still on their device."""

    x: Array
    fun: float
    jac: Array
    grad_norm: float
    status: Status
    nit: int
    nfev: int
    njev: int
    backend: str
    kernels: str
    history: History | None
    _advice: str = ""  # from the method, to follow the status's message

    @property
    def success(self) -> bool:
        """Whether the stopping test holds at `x`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        return MESSAGES[self.status] + self._advice

    def to_numpy(self) -> "Result":
        """The same result, with `x` and `jac` as NumPy arrays."""
        return replace(self, x=to_numpy(self.x), jac=to_numpy(self.jac))

    def __repr__(self) -> str:
        rows = {
            "success": self.success,
            "status": f"{self.status.name} ({self.status.value})",
            "message": self.message,
            "fun": f"{self.fun:.12g}",
            "grad_norm": f"{self.grad_norm:.3g}",
            "nit": self.nit,
            "nfev": self.nfev,
            "x": f"{dtype_name(self.x)} array of shape {tuple(self.x.shape)}",
            "backend": f"{self.backend}, {self.kernels} kernels",
        }
        return "\n".join(f"{name:>9}: {value}" for name, value in rows.items())


@dataclass(frozen=True, eq=False, slots=True)
class Iterate:
    """An accepted point. `x` is on loan for the call: copy it to keep it."""

    nit: int
    nfev: int
    fun: float
    grad_norm: float
    step: float
    x: Array


def call_back(callback: Callable[[Iterate], Any], layout: Layout, x: Array, *scalars: Any) -> None:
    """`scalars` are the fields of `Iterate` before x."""
    try:
        layout.lend(lambda lent: callback(Iterate(*(*scalars, lent))), x)
    except StopIteration:
        raise Stop(Status.CALLBACK) from None
