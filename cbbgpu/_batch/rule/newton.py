"""The conjugate probes of `_solver/stopping/newton.py`, which look for a valley once every variable is cleared.

They take the place of a row's L-BFGS pairs. Its two-loop recursion then gives the next conjugate direction if it leaves
out its own steps along those pairs, and otherwise the Newton step. A probe is x + t d, as a trial of a search is.
"""

from typing import NamedTuple

from ..._solver.stopping.criteria import MUCH, rounding_error, truncation_error
from ..._solver.stopping.words import Flag, Real, is_finite, larger, smaller, sqrt, where
from .lengths import Probe
from .row import CONJUGATE, Row, Settings
from .variables import TestTotals

# Each try takes a place in the ring of pairs, and may push out an earlier direction.
_MOST_TRIES = 4
_WORTH_A_RETRY = 4.0  # the least factor on a probe's length
_ACCURATE = 0.4  # a pair's error should be under epsilon to this power, since each later direction magnifies it


class Conjugation(NamedTuple):
    begins: Flag  # the pairs so far are forgotten
    stores: Flag  # the probe becomes a pair
    goes_on: Flag  # with another probe: along a new direction after either of those, and otherwise along the same
    has_ended: Flag


def judge_conjugate(
    row: Row, begins: Flag, judges: Flag, probe: Probe, test: TestTotals, allowed: Real, settings: Settings
) -> Conjugation:
    """It notes in the row's `decrement` any fall that is above the one `allowed` along this probe."""
    size = abs(probe.bend)
    noise = rounding_error(size, test.stiffness, abs(row.f), settings)
    truncation = truncation_error(probe, size, abs(row.f) + (row.f_start - row.f), probe.doubtful)
    is_finite_there = judges & is_finite(probe.rise)

    # Rounding may hide that much of the bend, and a bound may end the way down where the probe ends.
    share = probe.fall / larger(probe.bend, noise * size)
    promised = where((size > 0) & (test.blocked_fall == 0), share, smaller(share, 1.0)) * probe.fall / 2
    allowed = where(row.setbacks > 0, MUCH * allowed, allowed)  # a smaller fall has been promised in vain
    is_a_valley = is_finite_there & (probe.fall > 0) & (promised > allowed)
    row.decrement = where(is_a_valley, larger(promised, row.decrement), row.decrement)

    # The factor on its length that evens the two errors, as far as it stays near x.
    room = settings.probe * larger(row.x_norm, 1.0) / larger(test.move, settings.eps * larger(row.x_norm, 1.0))
    better = where(is_finite_there, smaller(sqrt(noise / truncation), larger(room, 1.0)), 1 / MUCH**2)
    is_accurate = larger(truncation, noise) <= settings.eps**_ACCURATE
    is_worth_a_change = (larger(better, 1 / better) > _WORTH_A_RETRY) & ((test.move > 0) | (row.trials == 1))
    retries = judges & ~is_accurate & is_worth_a_change & (row.trials < _MOST_TRIES)
    stores = is_finite_there & ~retries & (probe.bend > 0) & (noise < 1)
    row.directions = where(begins, 0, where(stores, row.directions + 1, row.directions))
    goes_on = begins | retries | (stores & (row.directions < settings.directions))

    row.phase = where(begins, CONJUGATE, row.phase)
    row.multiple = where(begins, 1.0, row.multiple)
    # D takes the scale of each pair, so the next probe goes about as far past its minimum as this one did.
    row.t = where(
        retries,
        better * row.t,
        where(stores, smaller(larger(probe.bend / abs(probe.fall), MUCH), 1 / settings.eps), row.t),
    )
    row.t = where(begins, MUCH * MUCH * row.usual_length, row.t)
    row.trials = where(begins | stores, 0, row.trials)
    row.decrement = where(begins, 0.0, row.decrement)
    return Conjugation(begins, stores, goes_on, judges & ~goes_on)
