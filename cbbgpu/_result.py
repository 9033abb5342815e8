"""What a solve returns, and what a callback sees."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from ._backends import backend_of, is_array, to_numpy
from ._nests.structure import leaves_of, mapped
from ._status import MESSAGES, Status, Stop
from ._types import Array
from ._vectors.layout import Layout, dtype_name
from ._watch.history import History


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a solve returns. All its values belong to one point.

    Attributes:
        x, jac: The point and the gradient of the objective there, like x0 in form, and still on their device.
        fun: The objective's value, with any penalty.
        grad_norm: The sup-norm of the gradient, without what a bound or a penalty cancels.
        status: Why the solve ended; see also `success` and `message`.
        nit, nfev, njev: Accepted steps, evaluations of f, and evaluations of the gradient.
        backend, kernels: What ran, such as "cupy" and "fused".
        history: With history=True, the scalars of every accepted point.
        aux: With has_aux=True, the extras that the objective returned at `x`.
        violation, multipliers: With constraints, a list with an array for each, shaped like its values and on the
            device: how far they are beyond their limits, and their Lagrange multipliers. A multiplier is positive at
            an upper limit and negative at a lower one. `grad_norm` is then that of the Lagrangian.
    """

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
    aux: Any = None
    _cause: str = ""  # in the place of the status's message, where more is known
    violation: list[Array] | None = None
    multipliers: list[Array] | None = None

    @property
    def success(self) -> bool:
        """Whether the stopping test holds at `x`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """Why the solve ended, and what to do about it."""
        return self._cause or MESSAGES[self.status] + self._advice

    def to_numpy(self) -> "Result":
        """The same result, with NumPy arrays in the place of those on a device."""
        names = ("x", "jac", "aux", "violation", "multipliers")
        return replace(self, **{name: mapped(_on_host, getattr(self, name)) for name in names})

    def __repr__(self) -> str:
        rows = {
            "success": self.success,
            "status": f"{self.status.name} ({self.status.value})",
            "message": self.message,
            "fun": f"{self.fun:.12g}",
            "grad_norm": f"{self.grad_norm:.3g}",
            **({"violation": f"{_largest(self.violation):.3g} at most"} if self.violation else {}),
            "nit": self.nit,
            "nfev": self.nfev,
            "x": _summary(self.x),
            "backend": f"{self.backend}, {self.kernels} kernels",
        }
        return "\n".join(f"{name:>9}: {value}" for name, value in rows.items())


def _on_host(leaf: Any) -> Any:
    return to_numpy(leaf) if is_array(leaf) else leaf


def _largest(arrays: list[Array]) -> float:
    return max(float(backend_of(array).xp.max(array)) for array in arrays if math.prod(array.shape))


def _summary(x: Any) -> str:
    if is_array(x):
        return f"{dtype_name(x)} array of shape {tuple(x.shape)}"
    arrays = leaves_of(x)
    count = sum(math.prod(array.shape) for array in arrays)
    return f"{type(x).__name__} of {len(arrays)} {dtype_name(arrays[0])} arrays, {count:,} values in all"


@dataclass(frozen=True, eq=False)
class Iterate:
    """An accepted point. `x` and `jac` are on loan for the call: copy them to keep them."""

    nit: int
    nfev: int
    fun: float
    grad_norm: float
    step: float
    x: Array
    jac: Array = None
    aux: Any = None

    def __setstate__(self, state: Any) -> None:
        """The first release pickled a list of the first six fields."""
        vars(self).update(
            state if isinstance(state, dict) else zip((f.name for f in fields(self)), state, strict=False)
        )


def call_back(callback: Callable[[Iterate], Any], layout: Layout, x: Array, g: Array, aux: Any, *scalars: Any) -> None:
    """`scalars` are the fields of `Iterate` before x."""
    try:
        layout.lend(lambda x: layout.lend(lambda g: callback(Iterate(*(*scalars, x, g, aux))), g), x)
    except StopIteration:
        raise Stop(Status.CALLBACK) from None
