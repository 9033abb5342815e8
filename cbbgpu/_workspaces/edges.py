"""Finds where the unit changes along a flat x, from a sample of the variables.

A change of unit shows as a sharp and lasting jump in the size of x or of the gradient. Sizes are handled as *levels*,
their logarithms to base 2: a row for x and a row for the gradient, with NaN for a 0, which has no unit to show.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._types import Array

APART = 1.0  # levels differ if they are this far apart, beyond their noise
_SAMPLES = 2048  # spread over the whole of x
_END_SAMPLES = 96  # and at each end, where a small block mostly is, ever closer together
_FEWEST = 32  # variables. With fewer, each has a large enough share of a pair to learn by itself
_WINDOW = 16  # samples on each side of a jump, within which it must be complete
_LAG = 8  # samples between two whose difference shows the noise
_CANDIDATES = 64  # the sharpest jumps, of which every two are tried as the ends of a run
# A short run in a wrong unit costs little, and may well be a feature of an image, so it must jump further.
_SHORTNESS = 0.5
_MARGIN = 4  # samples by which an edge may be out
_GOLDEN = (math.sqrt(5) - 1) / 2

Look = Callable[[Array], Array]  # gives the two rows at these indices


class Runs(NamedTuple):
    edges: list[int]  # from 0 to the size
    levels: Array  # the mean of each run, by run and then by row
    noise: Array  # of each row


class _Split(NamedTuple):
    score: float  # the fall in the sum of squares about the means
    cuts: list[int]


_NO_SPLIT = _Split(0.0, [])


def find_runs(sizes_at: Look, size: int, most: int) -> Runs:
    """At most `most` runs. The edge that explains the most is taken first."""
    places = sample_places(size)
    sizes = sizes_at(places)
    # Without this a power of two in f would change the rounding of the levels, and could move an edge.
    powers = np.frexp(sizes.max(axis=1, keepdims=True))[1]

    def look(indices: Array) -> Array:
        return _levels(sizes_at(indices), powers)

    levels = _levels(sizes, powers)
    cuts = [0, places.size]
    splits: dict[tuple[int, int], _Split] = {}
    while size >= _FEWEST and len(cuts) < most:  # a split adds up to two runs
        for start, stop in pairwise(cuts):
            if (start, stop) not in splits:
                splits[start, stop] = max(_best_split(row[start:stop], start) for row in levels)
        found = max(splits[span] for span in pairwise(cuts)).cuts
        if not found:
            break
        cuts = sorted(cuts + found)
    inner = [_exact_edge(look, places, levels, *cuts[i - 1 : i + 2]) for i in range(1, len(cuts) - 1)]
    edges = sorted({0, *inner, size})
    means = [_means(levels[:, start:stop]) for start, stop in pairwise(np.searchsorted(places, edges))]
    noise = [_noise(row[~np.isnan(row)]) for row in levels]
    return Runs(edges, np.array(means) + powers.T, np.array(noise))


def _levels(sizes: Array, powers: Array) -> Array:
    return np.log2(np.where(sizes > 0, np.ldexp(sizes, -powers), np.nan))


def sample_places(size: int) -> Array:
    if size <= _SAMPLES:
        return np.arange(size)
    near_start = (size / _WINDOW) ** (np.arange(_END_SAMPLES) / _END_SAMPLES) - 1
    ends = near_start.astype(np.int64)
    return np.unique(np.concatenate([ends, _spread(0, size), size - 1 - ends]))


def _spread(start: int, stop: int) -> Array:
    """At uneven distances, since a fixed stride could meet only one column of an image."""
    if stop - start <= _SAMPLES:
        return np.arange(start, stop)
    counts = np.arange(_SAMPLES)
    return start + ((counts + counts * _GOLDEN % 1) * ((stop - start) / _SAMPLES)).astype(np.int64)


def _noise(levels: Array) -> float:
    lag = min(_LAG, levels.size // 4)
    return float(np.abs(levels[lag:] - levels[:-lag]).mean()) if lag else 0.0


def _means(levels: Array) -> Array:
    """Of each row, and NaN if it has no level."""
    known = ~np.isnan(levels)
    return np.where(known, levels, 0).sum(axis=1) / known.sum(axis=1)


def _best_split(row: Array, offset: int) -> _Split:
    """Cuts out the run whose mean differs most from that of the rest, if both its ends are sharp."""
    known = np.flatnonzero(~np.isnan(row))
    count = known.size
    if count < 2:
        return _NO_SPLIT
    levels = row[known]
    noise = _noise(levels)
    sums = np.concatenate([[0.0], np.cumsum(levels - levels.mean())])
    inner = np.arange(1, count)
    before = np.maximum(inner - _WINDOW, 0)
    after = np.minimum(inner + _WINDOW, count)
    sharpness = np.abs((sums[1:-1] - sums[before]) / (inner - before) - (sums[after] - sums[1:-1]) / (after - inner))
    sharp = np.flatnonzero(sharpness > APART + noise)
    if not sharp.size:
        return _NO_SPLIT
    sharpest = sharp[np.argsort(-sharpness[sharp], kind="stable")[:_CANDIDATES]]
    ends = np.concatenate([[0], np.sort(inner[sharpest]), [count]])

    inside = ends - ends[:, None]
    weight = inside * (count - inside) / count
    jump = np.abs(sums[ends] - sums[ends, None]) / weight
    # Of so many runs of its length, noise alone would lift one by the root of twice the logarithm.
    rarity = np.log(count / np.minimum(inside, count - inside))
    least = APART + _SHORTNESS * (rarity - math.log(2)) + noise * np.sqrt(2 * rarity)
    scores = np.where((weight > 0) & (jump > least), weight * jump * jump, 0)
    best = np.unravel_index(scores.argmax(), scores.shape)
    cuts = [offset + int(known[end]) for end in ends[list(best)] if 0 < end < count]
    return _Split(float(scores[best]), cuts) if scores[best] else _NO_SPLIT


def _exact_edge(look: Look, places: Array, levels: Array, start: int, cut: int, stop: int) -> int:
    """The first variable of the run that starts near the sample `cut`. Each look narrows it down to a few samples."""
    left = _means(levels[:, max(start, cut - _WINDOW) : cut])[:, None]
    right = _means(levels[:, cut : min(stop, cut + _WINDOW)])[:, None]
    while True:
        first = places[max(start, cut - _MARGIN)]
        last = places[min(stop, cut + _MARGIN) - 1]
        places = _spread(first, last + 1)
        levels = look(places)
        misfit_on_the_left = np.nansum(np.abs(levels - left) - np.abs(levels - right), axis=0)
        cut = 1 + int(np.cumsum(misfit_on_the_left)[:-1].argmin())
        if places.size > last - first:
            return int(places[cut])
        start = 0
        stop = places.size
