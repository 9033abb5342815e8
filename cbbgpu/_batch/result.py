"""What `minimize_batch` returns. Stored pickles look for it here."""

from dataclasses import dataclass, fields, replace

import numpy as np

from .._backends import is_array, is_traced, to_numpy
from .._status import MESSAGES, Status, advice_on_precision
from .._types import Array
from .._vectors.layout import dtype_name

# Where the advice of `minimize` names an option that a batch lacks.
_MESSAGES = MESSAGES | {
    Status.MAXITER: "Reached the iteration limit. Raise maxiter, or start those rows again from result.x.",
    Status.MAXFUN: "Reached the evaluation limit. Raise maxfun, or start those rows again from result.x.",
    Status.MAX_TIME: "Reached the time limit. Raise max_time, or start those rows again from result.x.",
    Status.PRECISION: "No progress is left at this precision. Loosen gtol; if grad_norm is large, check the gradient.",
    Status.BAD_GRADIENT: (
        "f rises where the gradient says that it falls. Check such a row i as a batch of one: "
        "cbbgpu.check_gradient(fun, result.x[i : i + 1], (data[i : i + 1], *shared), jac=True)."
    ),
    Status.NOT_FINITE_AT_START: (
        "x0, f or the gradient is NaN or inf at the start, or the bounds leave no room. Check those rows' data."
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """Arrays with a row for each problem, still on their device. A row's entries all belong to one accepted point.

    Attributes:
        x, jac: The points and the gradients there, in x0's shape.
        fun, grad_norm: f, and the sup-norm of the gradient without the variables that a bound holds.
        status: The values of `Status`; see also `success`.
        nit, nfev: Accepted steps, and evaluations until the row ended.
        backend, kernels: What ran, such as "cupy" and "fused".
    """

    x: Array
    fun: Array
    jac: Array
    grad_norm: Array
    status: Array
    nit: Array
    nfev: Array
    backend: str
    kernels: str

    @property
    def success(self) -> Array:
        """Whether the convergence test holds at each row's x."""
        return self.status == int(Status.CONVERGED)

    def to_numpy(self) -> "BatchResult":
        """The same result in NumPy arrays."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: to_numpy(value) for name, value in values.items() if is_array(value)})

    def __repr__(self) -> str:
        if is_traced(self.status) or not is_array(self.status):  # JAX builds pytrees of other leaves too
            return f"BatchResult(x={self.x!r}, ...)"
        statuses = to_numpy(self.status)
        real = dtype_name(self.x)
        shape = tuple(self.x.shape[statuses.ndim :])
        lines = [
            f"{statuses.size:,} problems of shape {shape} in {real}, on {self.backend} with {self.kernels} kernels"
        ]
        for value, count in zip(*np.unique(statuses, return_counts=True), strict=True):
            status = Status(value)
            advice = _MESSAGES[status] + advice_on_precision(real) * (status == Status.PRECISION)
            lines.append(f"{count:>{len(f'{statuses.size:,}') + 2},} {status.name} ({status.value}): {advice}")
        if statuses.size:
            nfev = to_numpy(self.nfev)
            lines.append(f"evaluations: {nfev.mean():.1f} on average, {nfev.max():,} at most")
        return "\n".join(lines)
