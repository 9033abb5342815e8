"""Measures the fall along the directions that the steps neglect.

A small problem gets its Newton step. A large one gets a smooth probe or two, since its valleys are mostly those of a
fine grid. Only a real fall in f is a gain. One that is clearly promised and cannot be found is no success either.
"""

import math
from functools import partial
from typing import Protocol

import numpy as np

from ..._log import log
from ..._records.totals import ProbeTrial
from ..._types import Array
from ..point import Point
from ..precision import Precision
from . import criteria
from .budget import Budget
from .criteria import MUCH, ROUNDING, VALLEY
from .curvature import Seen
from .lengths import MOST_PROBES, Lengths
from .newton import ConjugateProbes, NewtonStep, Surroundings
from .probes import Gain, Probe, Slope, Verdict

FEW = 64  # a problem is small if it has fewer variables
_BACKTRACK = 0.25  # the factor on a Newton step that gains nothing


class ValleyVectors(Protocol):
    variables: int
    real_name: str

    def try_swelling(self, even: float, odd: float) -> ProbeTrial:
        """Evaluates the objective at x (1 + w (even + odd t)), where w is a smooth bump and t runs from -1 to 1."""

    def surroundings(self) -> Surroundings:
        """It brings a small problem's x and gradient to the host."""

    def try_point(self, z: Array) -> ProbeTrial:
        """Evaluates the objective at a point from the host."""

    def change_in_gradient(self) -> Array:
        """From x to that point."""


class Valleys:
    def __init__(self, precision: Precision, point: Point, vectors: ValleyVectors, budget: Budget) -> None:
        self._precision = precision
        self._point = point
        self._vectors = vectors
        self._spend = budget.spend
        self.is_small = vectors.variables < FEW

    def verdict(self, lengths: Lengths, whole: Slope, seen: Seen, is_stuck: bool) -> Verdict:
        if self.is_small:
            return self._by_newton(lengths, seen)
        return self._by_smooth_probes(lengths, whole, seen, is_stuck)

    def _by_newton(self, lengths: Lengths, seen: Seen) -> Verdict:
        precision = self._precision
        point = self._point
        at = self._vectors.surroundings()
        callers_warnings = np.geterr()

        def try_move(move: Array) -> tuple[Probe, Array, Array]:
            with np.errstate(**callers_warnings):
                probe, s = self._try_move(at, move, 1.0)
            return probe, s, self._vectors.change_in_gradient() if probe.is_finite else s

        with np.errstate(all="ignore"):
            probes = ConjugateProbes(at, point, try_move, lengths)
            newton = probes.newton_step()
        fall_so_far = (point.f_start - point.f) / MUCH**2  # f may have flattened, and one more step costs little
        negligible = criteria.negligible_fall(point.f, fall_so_far, newton.energy, newton.energy, precision)
        allowed = max(
            negligible,
            point.least_fall,
            ROUNDING * precision.eps * float(np.sum(np.abs(at.g * at.x)[newton.move != 0])),
        )
        log("iteration %d: the Newton decrement is %.3g, and %.3g is allowed", point.nit, newton.fall, allowed)
        gain = self._along_newtons_step(at, probes, newton, lengths, allowed) if newton.fall > allowed else None
        return gain._replace(step=seen.safe_step) if gain else not newton.fall > MUCH * allowed

    def _along_newtons_step(
        self, at: Surroundings, probes: ConjugateProbes, newton: NewtonStep, lengths: Lengths, allowed: float
    ) -> Gain | None:
        """A straight line soon climbs the wall of a curved valley, so a trial that rises is led back to the floor."""

        def along(length: float) -> Probe:
            return self._try_move(at, newton.move, length)[0]

        least_fall = max(allowed, lengths.unresolved)
        length = min(probes.farthest / float(np.abs(newton.move).max()), 1.0)
        for _ in range(MOST_PROBES):
            probe = along(length)
            if lengths.is_a_gain(probe, allowed) and (lower := lengths.to_the_minimum(along, probe, allowed)):
                return Gain(lower.gained, "newton" if lower.length == 1 else "valley")
            if probe.is_finite and probe.rise > lengths.unresolved:
                back = probes.correction(newton.move, self._vectors.change_in_gradient())
                if np.abs(back).max() < probes.farthest:
                    probe = self._try_move(at, length * newton.move + back, 1.0)[0]
                    if probe.is_finite and -probe.rise > least_fall:
                        return Gain(-probe.rise, "newton")
            length *= _BACKTRACK
            if 2 * length * newton.fall < least_fall:
                break
        return None

    def _try_move(self, at: Surroundings, move: Array, length: float) -> tuple[Probe, Array]:
        """Also the move, as the bounds and the dtype have changed it."""
        with np.errstate(all="ignore"):
            z = np.clip(at.x + length * move, at.lower, at.upper).astype(self._vectors.real_name)
        if not np.isfinite(z).all():
            return Probe(length, length, math.nan, math.nan, math.nan), move
        self._spend()
        return Probe.of(self._vectors.try_point(z), self._point.f, length, length), z - at.x

    def _by_smooth_probes(self, lengths: Lengths, whole: Slope, seen: Seen, is_stuck: bool) -> Verdict:
        """From a smooth start on a fine grid, the steps meet only the stiffest curvature, and show no valley."""
        precision = self._precision
        point = self._point
        share = precision.probe  # long, against noise
        rounding = precision.eps**2 * whole.energy(seen.shortest)  # of x, in any probe's s.y
        amplitudes = [0.0, 0.0]  # of the even mode and of the odd one, at the lowest point
        promised = flattest = 0.0
        for index, (even, odd) in enumerate([(share, 0.0), (0.0, share)]):
            probe = self._swell(even, odd, 1.0)
            bend = max(probe.bend - rounding, share * abs(probe.fall))  # so it looks no farther than x's own size
            if probe.is_finite and bend > 0:
                amplitudes[index] = share * probe.fall / bend
                promised += probe.fall / bend * probe.fall / 2
                flattest = flattest or whole.energy(1.0) * share * share / bend
            is_neglected = flattest > VALLEY * seen.longest
            if not is_neglected:  # the steps have met such a curvature, so their evidence holds
                break
        # Where they have not, these two modes may have only a small part of the fall.
        negligible = max(criteria.beside_f(point.f, seen.fall_so_far(point), precision), point.least_fall)
        if abs(point.f) <= VALLEY * rounding:  # so f is 0, as far as x can show
            negligible = max(negligible, rounding)
        allowed = negligible if is_neglected else VALLEY * negligible
        log("iteration %d: smooth probes promise a fall of %.3g, and %.3g is allowed", point.nit, promised, allowed)
        if promised <= allowed:
            return True
        if not (is_neglected or is_stuck):
            return False  # the method will find this gain by itself, and a restart would hold it back
        along = partial(self._swell, amplitudes[0], amplitudes[1])
        if lower := lengths.to_the_minimum(along, along(1.0), allowed):
            return Gain(lower.gained, "smooth", step=seen.safe_step, flattest=flattest)
        return promised <= MUCH * negligible

    def _swell(self, even: float, odd: float, length: float) -> Probe:
        self._spend()
        return Probe.of(self._vectors.try_swelling(length * even, length * odd), self._point.f, length, length)
