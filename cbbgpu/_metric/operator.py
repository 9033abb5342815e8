"""What a metric asks of an operator: a symmetric, positive definite map that is no diagonal."""

from collections.abc import Callable
from typing import NamedTuple

from .._kernels import Box
from .._solver.parts import Record
from .._types import Array

# Makes a vector when it is asked for. It gets the memory to write into, or None if it is to find its own.
Source = Callable[[Array], Array]


class Site(NamedTuple):
    """Where a solve takes its first step. All the ranks must make the same calls."""

    x: Array
    g: Array
    box: Box
    unit: float  # the length of the first step
    is_so_anywhere: Callable[[Callable[[], bool]], bool]  # on any rank
    # Evaluates the objective at P(x + the move that the first makes). The second gets that point and its gradient.
    try_move: Callable[[Callable[[], Array], Callable[[Array, Array], None]], None]


class Operator:
    learns = False  # from the steps, and so that y.M y stays near y.y
    is_narrow = False  # it works in float32, in memory of its own that each use overwrites
    may_be_cut = True  # into blocks anywhere, and not only between leaves
    unused: Array = None  # as in `Gate`
    fault = ""  # what is wrong with it, once that has shown

    @property
    def records(self) -> list[Record]:
        return []

    def stored(self) -> dict[str, Array]:
        """Its arrays in a checkpoint, by their names."""
        return {}

    def load(self, fill: Callable[[str, Array], Array], names: list[str]) -> None:
        """After its records. `fill` reads the array of a name, given one like it."""

    def room(self) -> Array:
        """Where its input is best written, or None."""
        return None

    def apply(self, vector: Array) -> Array:
        raise NotImplementedError

    def favour_smooth(self, factor: float) -> bool:
        """The smoothest vectors need this many times the step of the roughest. Returns whether it has changed."""
        return False

    def release(self, product: Array) -> None:
        """Takes back what `apply` returned."""

    def survey(self, site: Site) -> bool:
        """Looks at the problem before a step, if it has not yet. Returns whether it has changed."""
        return False

    def learn(self, s: Source, y: Source) -> bool:
        """Between searches, from a step and the change in the gradient, with s.y = y.y = 1. Returns the same."""
        return False

    def units(self) -> Array:
        """A diagonal of about its size, or None if that is 1."""
        return None
