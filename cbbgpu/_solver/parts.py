"""What a method is made of: a direction, paired with a search along it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .._measure import Secant
from .precision import Precision
from .rounding import Rounding
from .stalls import Progress
from .state import Point


class Common(NamedTuple):
    """What every method is given. Each record says who may move it."""

    precision: Precision
    point: Point
    rounding: Rounding
    progress: Progress


class Direction(Protocol):
    """Its trials are of its own type, a `Trial` with whatever else it needs to know."""

    @property
    def state(self) -> Any:
        """A dataclass of all that it remembers, for checkpoints."""

    def try_step(self, t: float) -> Any:
        """Evaluates the objective at t times the proposed step."""

    def step_length(self, t: float) -> float:
        """That step, as the callback and the history report it."""

    def secant(self, trial: Any, t: float) -> Secant:
        """What the trial shows of the curvature."""

    def advance(self, trial: Any, t: float) -> str:
        """Learns from the accepted trial and proposes the next step. Returns the point's `rule`."""


class Search(Protocol):
    @property
    def state(self) -> Any:
        """As for a direction."""

    def find(self, evaluate: Callable[[float], Any], tolerance: float) -> tuple[Any, float] | None:
        """The trial to accept, which is the last one, and its t; or None, to search again along a new direction.

        A trial within the `tolerance` may end the solve. A stop inside leaves all state fit to repeat the search.
        """

    def advance(self, t: float) -> None:
        """Takes in the point, newly accepted."""

    def is_unbounded(self) -> bool:
        """Whether the run so far says that f has no lower bound."""
