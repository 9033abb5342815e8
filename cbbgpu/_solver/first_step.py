"""The length of the first step, in the sup-norm. It is the one place where the unit of x matters.

The paper moves x by 1, and nothing better is known from x0 = 0. A start of a very different size sets its own length.
"""

from .stopping.probes import ObjectiveProbes

SMALLEST_ORDINARY = 1e-2
_LARGEST_ORDINARY = 1e4
_NOTHING = 1e-30  # a smaller x0 is as good as 0
_NEGLIGIBLE = 1e3  # a length is nothing beside one that is this many times longer


def first_length(size: float, extent: float) -> float:
    """From the sup-norms of x0 and of the finite bounds. A small x0 in a box of ordinary size is small by chance."""
    is_ordinary = any(SMALLEST_ORDINARY <= each <= _LARGEST_ORDINARY for each in (size, max(size, extent)))
    return 1.0 if is_ordinary or size < _NOTHING else size / 2


def checked_length(length: float, probes: ObjectiveProbes) -> float:
    """A length below 1 may come from an x0 that is small by chance. One probe shows how far the minimiser really is."""
    if length >= 1:
        return length
    distance = probes.distance_downhill(length)
    return 1.0 if distance > max(_NEGLIGIBLE * length, 1 / _NEGLIGIBLE) else min(max(length, distance), 1.0)
