"""How L-BFGS learns the scale of a block of variables, however large it is.

A step of the right length changes a gradient by about as much as it leaves. A block's *lag* compares the two: it is the
root of its share of q.D q over its share of y.D y. It has no unit, and it is large if the block's steps are too short,
even so short that x does not move. So each block's part of D is multiplied by its lag, once that is clear of chance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

_ALIKE = 2.0  # a smaller lag is left alone, since a changing D would spoil the conjugation for little gain
_LEAST_ALIKE = _ALIKE**-2  # the same, as a ratio of shares
_CHANCE = 3.0  # the norm of n values may be out by this much over the root of n
_MEMORY = 0.5  # the weight of the earlier pairs: one pair's lags are noisy where variables move together
# Runs that were guessed may be mere features of an image, which any factor harms. Their first must be this large.
_PROOF = 10.0
_MOST_FACTOR = 1e6  # for one pair. A float32 gradient cannot show a greater lag

Shares: TypeAlias = list[float]  # one for each block, summed over the latest pairs with falling weights


class Blocks(NamedTuple):
    """This rank's variables, cut into parts. Each part belongs to a block, which may have parts on other ranks too."""

    edges: list[int]  # where each part starts, and then where the last one ends
    owners: list[int]  # the block of each part
    sizes: list[int]  # of each block, over all the ranks
    are_guessed: bool = False  # from sizes that need not be units


def with_shares_of(sums: Sequence[float], earlier: Shares | None) -> Shares:
    total = math.fsum(sums)
    return [new / total + _MEMORY * old for new, old in zip(sums, earlier or [0.0] * len(sums), strict=True)]


def block_factors(sizes: Sequence[int], qq: Shares, yy: Shares, are_guessed: bool = False) -> list[float] | None:
    """What multiplies D in each block, or None if nothing is to change."""
    if all(_LEAST_ALIKE * changed <= left <= changed / _LEAST_ALIKE for left, changed in zip(qq, yy, strict=True)):
        return None  # as after most pairs
    total = sum(sizes)
    factors = [
        _beyond_chance(_lag(left, changed), min(size, total - size))
        for size, left, changed in zip(sizes, qq, yy, strict=True)
    ]
    if max(factors) <= min(factors) * (_PROOF if are_guessed else 1):
        return None
    # Only their ratios matter, and D has most room in float32 if it stays centred.
    centre = math.sqrt(min(factors) * max(factors))
    return [factor / centre for factor in factors]


def _lag(qq: float, yy: float) -> float:
    if not qq:  # the block is finished, or held by its bounds
        return 1.0
    return math.sqrt(qq / yy) if yy else math.inf


def _beyond_chance(lag: float, count: int) -> float:
    """What is left of a lag. It compares a block with the rest, and the smaller of the two has `count` variables."""
    chance = 1 + _CHANCE / math.sqrt(count)
    alike = _ALIKE * chance * chance
    if lag > 1:
        return min(max(lag / alike, 1.0), _MOST_FACTOR)
    return max(min(lag * alike, 1.0), 1 / _MOST_FACTOR)
