"""What L-BFGS and the probes send to their passes. `_solver/methods/lbfgs.py` explains the former's symbols."""

import math
from typing import Annotated, NamedTuple, TypeAlias

from .._types import Array

Coefficients: TypeAlias = Annotated[Array, "coefficients"]  # a float32 NumPy array, with an entry for each stored pair
# These two are NumPy arrays where the variables are cut into parts, and None where they are not.
Edges: TypeAlias = Annotated[Array, "edges"]  # int64: where each part starts, and then where the last one ends
Factors: TypeAlias = Annotated[Array, "factors"]  # float32, with an entry for each part


class Aim(NamedTuple):
    """Where a probe sends each variable that is left: to `multiple` x - `length` C (`q_scale` q), as a rule."""

    q_scale: float = 1.0
    length: float = 0.0
    least_share: float = 0.0  # it goes downhill by at least this share of |x|, or of `least_size`
    least_size: float = 0.0
    multiple: float = 1.0
    idle_multiple: float = 1.0  # in the place of all that, where the gradient is 0


class Sieve(NamedTuple):
    """Which variables are left: those that the last probe moved, less those that it cleared."""

    keeps_all: int  # there was no such probe, so every variable is left that is not active
    clearing_ratio: float = math.inf  # one is cleared if |y| is more than this times |q|
    clearing_fall: float = -1.0  # or if it ran into a bound, and `Aim.q_scale` |q s| is at most this


class Scales(NamedTuple):
    """Powers of two that bring a step and a gradient near 1, so that float32 can hold them in any units."""

    x_scale: float
    g_scale: float


class Residual(NamedTuple):
    """How to form r = D (q_scale q - Y a). The newest y is apart, since one pass may be writing it."""

    q_scale: float
    newest: int  # its row of Y
    newest_a: float  # its entry of a
    a: Coefficients  # with 0 in that entry


class PairUpdate(NamedTuple):
    """How to store a step as the pair s - s_mix s_last and y - y_mix y_last, and to learn D from that.

    D is divided by 1 - shrink s^2 / D + stretch D y^2.
    """

    s_mix: float
    y_mix: float
    shrink: float
    stretch: float


class Rescaling(NamedTuple):
    """After a `PairUpdate`, D is multiplied by a factor in each part."""

    edges: Edges = None
    factors: Factors = None
