"""Sorts the variables into blocks that may each have a unit of their own: a nest's leaves, or runs of a flat x."""

import math
from collections.abc import Hashable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from .._kernels import Box, Move
from .._kernels.interface import MOST_PARTS
from .._ranks import Ranks
from .._solver.methods.blocks import Blocks
from .._types import Array
from .._vectors.layout import Layout
from .edges import APART, Runs, find_runs, sample_places


class _Leaves(NamedTuple):
    edges: list[int]
    paths: list[str]


def find_blocks(layout: Layout, ranks: Ranks, box: Box, move: Move | None) -> Blocks:
    """Without the first step, only leaves are blocks. All the ranks call it together, and get the same blocks."""
    whole = _Leaves([0, layout.size], [""]) if layout.size else _Leaves([0], [])
    mine = ranks.together(lambda: _leaves(layout) or (whole if move is None else _runs(layout, box, move)))
    everyone = ranks.gather(mine)
    names = _names(everyone)
    sizes: dict[Hashable, int] = {}
    for theirs, their_names in zip(everyone, names, strict=True):
        for name, (start, stop) in zip(their_names, pairwise(theirs.edges), strict=True):
            sizes[name] = sizes.get(name, 0) + stop - start
    order = list(sizes)
    owners = [order.index(name) for name in names[ranks.rank]]
    return Blocks(mine.edges, owners, list(sizes.values()), _are_guessed(everyone))


def _leaves(layout: Layout) -> _Leaves | None:
    """None where one leaf, or more than a pass can take, is better searched as a flat x."""
    sizes = {path: math.prod(shape) * (1 + layout.is_complex) for path, shape in layout.nest or () if all(shape)}
    if not 1 < len(sizes) <= MOST_PARTS:
        return None
    return _Leaves([0, *accumulate(sizes.values())], list(sizes))


@np.errstate(all="ignore")
def _runs(layout: Layout, box: Box, move: Move) -> Runs:
    if not layout.size:
        return Runs([0], np.empty((0, 2)), np.zeros(2))
    backend = layout.backend
    # A bound that all variables share is in no one's unit, and under a logarithm it sets the gradient too. So the
    # variables on it show nothing, unless there are no others.
    shared_bounds = [bound for bound in (box.lower, box.upper) if isinstance(bound, float) and bound]
    if shared_bounds and np.isin(backend.sample(move.x, sample_places(layout.size)), shared_bounds).all():
        shared_bounds = []

    def sizes_at(places: Array) -> Array:
        x, z, g, g_new = (backend.sample(vector, places) for vector in move)
        # The step brings edges of its own, as at a boundary, so it speaks only where the start is silent.
        sizes = np.abs([np.where(x == 0, z, x), np.where(g == 0, g_new, g)], dtype=np.float64)
        return np.where(np.isin(x, shared_bounds), 0, sizes) if shared_bounds else sizes

    return find_runs(sizes_at, layout.size, MOST_PARTS)


def _are_guessed(everyone: list[_Leaves | Runs]) -> bool:
    """Across a feature of an image, the gradient jumps with x. A change of unit moves them in opposite ways."""
    levels = [theirs.levels for theirs in everyone if isinstance(theirs, Runs)]
    if not levels:
        return False
    of_x, of_g = np.diff(np.concatenate(levels), axis=0).T
    return bool(np.nansum(of_x * (of_g - of_x / 2), where=np.abs(of_x) > APART) >= 0)


def _names(everyone: list[_Leaves | Runs]) -> list[list[Hashable]]:
    """For each part of each rank. Leaves are one block if they have one path, and runs if their levels are alike."""
    flat = [theirs for theirs in everyone if isinstance(theirs, Runs)]
    groups: list[list[int]] = []
    if flat:
        levels = np.concatenate([runs.levels for runs in flat])
        noise = np.max([runs.noise for runs in flat], axis=0)
        groups = [_groups(row, APART + slack) for row, slack in zip(levels.T, noise, strict=True)]
    of_runs = zip(*groups, strict=True)
    return [
        list(theirs.paths) if isinstance(theirs, _Leaves) else [next(of_runs) for _ in theirs.levels]
        for theirs in everyone
    ]


def _groups(levels: Array, gap: float) -> list[int]:
    """Numbers them from the lowest on, with a new number after each gap. NaN goes with the highest."""
    ordered = np.sort(levels)
    firsts = ordered[1:][np.diff(ordered) > gap]
    return [int(np.searchsorted(firsts, level, side="right")) for level in levels]
