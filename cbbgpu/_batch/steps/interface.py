"""What the driver asks of a kernel set."""

from typing import Any, NamedTuple, Protocol

from ..._types import Array
from ..rule.row import Budget, Settings


class Plan(NamedTuple):
    """What all rows share."""

    pairs: int
    settings: Settings
    budget: Budget
    gtol: float  # or 0
    rtol: float  # likewise


class Given(NamedTuple):
    """The first evaluation, with a row for each problem. Bounds that all share have one row. f and g are on loan."""

    x: Array
    f: Array
    g: Array
    lower: Array
    upper: Array


class Answers(NamedTuple):
    """Arrays with a row for each problem. Those of x and its gradient are flat."""

    x: Array
    fun: Array
    jac: Array
    grad_norm: Array
    status: Array
    nit: Array
    nfev: Array


def joined(xp: Any, parts: list[Answers]) -> Answers:
    return parts[0] if len(parts) == 1 else Answers._make(map(xp.concat, zip(*parts, strict=True)))


class Steps(Protocol):
    """The state of the rows that are still being evaluated."""

    @property
    def z(self) -> Array:
        """Their trial points, one to a row. A row that has ended stays at its answer."""

    def advance(self, f: Array, g: Array) -> None:
        """Takes the objective's values at z, and makes the next z. It does not wait for the device."""

    def count_ended(self) -> int:
        """It waits for the device."""

    def drop_ended(self, left: int) -> Array:
        """Returns the indices that the `left` running rows had."""

    def answers(self) -> Answers:
        """Of all rows, dropped or not, in their first order."""
