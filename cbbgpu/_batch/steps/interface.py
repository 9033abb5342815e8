"""What the driver asks of a kernel set."""

from typing import NamedTuple, Protocol

from ..._types import Array


class Answers(NamedTuple):
    """Arrays with a row for each problem. Those of x and its gradient are flat."""

    x: Array
    fun: Array
    jac: Array
    grad_norm: Array
    status: Array
    nit: Array
    nfev: Array


class Steps(Protocol):
    """The state of the rows that are still being evaluated."""

    @property
    def z(self) -> Array:
        """Their trial points, one to a row. A row that has ended stays at its answer."""

    def advance(self, f: Array, g: Array) -> None:
        """Takes the objective's values at z, and makes the next z. It does not wait for the device."""

    def count_ended(self) -> int:
        """It waits for the device."""

    def status(self) -> Array:
        """Of each row."""

    def answers(self, rows: Array) -> Answers:
        """Of the rows with these indices."""

    def keep(self, rows: Array) -> None:
        """Drops all but the rows with these indices, which are all running."""
