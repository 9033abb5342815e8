"""How L-BFGS learns the scale of a block of variables, however large it is.

A step of the right length changes a gradient by about as much as it leaves. A block's *lag* is |q| / |y|, what is left
over what has changed. It has no unit, and it is large if the block's steps are too short, even so short that x does not
move. So each block's part of D is multiplied by its lag over that of all the variables, once that is clear of chance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

# Lags that differ by this factor are alike: a changing D would spoil the conjugation for little gain.
_ALIKE = 2.0
_CHANCE = 3.0  # the norm of n values may be out by this much over the root of n
_MOST_FACTOR = 1e6  # for one pair. A float32 gradient cannot show a greater lag


class Blocks(NamedTuple):
    """This rank's variables, cut into parts. Each part belongs to a block, which may have parts on other ranks too."""

    edges: list[int]  # where each part starts, and then where the last one ends
    owners: list[int]  # the block of each part
    sizes: list[int]  # of each block, over all the ranks


def block_factors(sizes: Sequence[int], qq: Sequence[float], yy: Sequence[float]) -> list[float]:
    """What multiplies D in each block, from the block's q.D q and y.D y."""
    overall = _lag(math.fsum(qq), math.fsum(yy))
    if not 0 < overall < math.inf:
        return [1.0] * len(sizes)
    total = sum(sizes)
    factors = [
        _beyond_chance(_lag(left, changed) / overall, min(size, total - size)) if left else 1.0
        for size, left, changed in zip(sizes, qq, yy, strict=True)
    ]
    # Only their ratios matter, and D has most room in float32 if it stays centred.
    centre = math.sqrt(min(factors) * max(factors))
    return [factor / centre for factor in factors]


def _lag(qq: float, yy: float) -> float:
    return math.sqrt(qq / yy) if yy else math.inf


def _beyond_chance(ratio: float, count: int) -> float:
    """What is left of a ratio of two lags, the less certain of which was taken over `count` variables."""
    chance = 1 + _CHANCE / math.sqrt(count)
    alike = _ALIKE * chance * chance
    if ratio > 1:
        return min(max(ratio / alike, 1.0), _MOST_FACTOR)
    return max(min(ratio * alike, 1.0), 1 / _MOST_FACTOR)
