"""What a method is made of: a direction, paired with a line search along it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, runtime_checkable

from .point import Point
from .precision import Precision
from .rounding import Rounding
from .stopping.progress import Progress
from .trial import Secant, Trial


class Record(Protocol):
    """A dataclass of state, whose fields `_checkpoint/names.py` lists."""

    __dataclass_fields__: ClassVar[dict[str, Any]]


class MetricTraits(NamedTuple):
    """What the solver may know of the metric C in which it steps."""

    is_diagonal: bool
    learns: bool  # it has an operator that learns from the steps
    rescales: bool  # it has a diagonal that may be learnt


class Common(NamedTuple):
    """What every method is given. Each record says who may change it."""

    precision: Precision
    point: Point
    rounding: Rounding
    progress: Progress


Learnt: TypeAlias = Any  # only the method that made it can read it


class Direction(Protocol):
    """It proposes a step, and remembers the last multiple t of it that was tried."""

    @property
    def records(self) -> list[Record]:
        """All that it carries from one iteration to the next, for checkpoints."""

    @property
    def last(self) -> Trial:
        """The last trial."""

    def try_step(self, t: float) -> Trial:
        """Evaluates the objective at t times the proposed step."""

    def step_length(self) -> float:
        """Of the last trial, as the callback and the history report it."""

    def secant(self) -> Secant:
        """What the last trial shows of the curvature, as steps along C q. `advance` leaves it fit to ask."""

    def advance(self) -> str:
        """Learns from the last trial, which was accepted, and proposes the next step. Returns the point's `rule`."""


@runtime_checkable
class Learner(Protocol):
    """A direction that can hand on more than a step length, to the next one on the same workspace."""

    @property
    def learnt(self) -> Learnt: ...

    def take_over(self, learnt: Learnt, keeps_curvature: bool) -> None:
        """Before its first step."""


class Search(Protocol):
    @property
    def state(self) -> Record | None:
        """What it carries likewise."""

    def find(self, before_trial: Callable[[], None], tolerance: float) -> float | None:
        """Tries steps until the last one is to be accepted, and returns its t. None means to search again.

        It calls `before_trial`, which may stop the solve, before each. A stop leaves all state fit to repeat the
        search. A trial whose gradient norm is within the `tolerance` may end the solve.
        """

    def advance(self, t: float) -> None:
        """Takes in the point, newly accepted, once the direction has."""


class Parts(NamedTuple):
    direction: Direction
    search: Search
