"""`Grid`, as users name it."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._kernels.pyramid.levels import MOST_AXES

LONG = 16  # the fewest points of an axis that is taken for one of the grid
FEWEST_POINTS = 64  # of a grid. A shorter vector is more likely a list of parameters, and is soon solved anyway


@dataclass(frozen=True)
class Grid:
    """A preconditioner for variables on a grid, such as an image, a volume or a field. It is learnt from the steps.

    Attributes:
        axes: The grid's axes, from one to four. By default they are those with at least 16 points, or the longest
            four of them. A lone axis needs 64. Any other axis holds channels, which are weighted apart.
    """

    axes: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.axes is None:
            return
        given: Any = self.axes
        if not (isinstance(given, Sequence) or getattr(given, "ndim", None)):
            given = [given]
        if not 1 <= len(given) <= MOST_AXES:
            raise ValueError(f"Grid takes from 1 to {MOST_AXES} axes; got {len(given)}")
        if not all(hasattr(axis, "__index__") and not isinstance(axis, bool) for axis in given):
            raise TypeError(f"Grid's axes must be whole numbers, such as (0, 1); got {self.axes!r}")
        object.__setattr__(self, "axes", tuple(map(operator.index, given)))


def long_axes(shape: Sequence[int]) -> tuple[int, ...]:
    longest = sorted(range(len(shape)), key=lambda axis: -shape[axis])[:MOST_AXES]
    long = tuple(axis for axis in sorted(longest) if shape[axis] >= LONG)
    return long if math.prod(shape[axis] for axis in long) >= FEWEST_POINTS else ()


def axes_of(grid: Grid, name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """For an array of this name and shape, in rising order."""
    if not isinstance(grid.axes, tuple):
        return long_axes(shape)
    axes = {axis % len(shape) for axis in grid.axes if -len(shape) <= axis < len(shape)}
    if len(axes) < len(grid.axes):
        advice = "" if name == "x0" else ". For axes that differ from leaf to leaf, pass a nest like x0 as precondition"
        raise ValueError(f"Grid's axes {grid.axes} are not different axes of {name}, whose shape is {shape}{advice}")
    return tuple(sorted(axes))
