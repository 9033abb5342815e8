"""The Newton step of a small problem, from one probe for each variable.

With probes s that are conjugate to each other, and their changes y in the gradient, the inverse Hessian is the sum of
s s' / s.y. So the fall that is left on a quadratic, the Newton decrement, is the sum of (g.s)^2 / 2 s.y. It depends on
no unit, nor on the angle of a valley. Nothing here calls BLAS, whose last bits differ between the ranks' processors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..point import Point
from .criteria import MUCH, rounding_error, truncation_error
from .lengths import MOST_PROBES, Lengths
from .probes import Probe

_FIRST_MOVE = 0.4  # a probe first moves its new variable by epsilon to this power, as a share of its size


class Surroundings(NamedTuple):
    """All the variables, in float64 on the host. Within these bounds any L1 penalty is linear, and is a part of g."""

    x: Array
    g: Array
    lower: Array
    upper: Array


# Evaluates the objective at about x + s. Returns what that showed, with the exact s, and y.
TryMove = Callable[[Array], tuple[Probe, Array, Array]]


class NewtonStep(NamedTuple):
    move: Array
    fall: float  # that it promises
    energy: float  # the same for a move along it of x's own size


class _Pair(NamedTuple):
    s: Array
    y: Array
    bend: float  # s.y
    noise: float  # its relative error from rounding, which a longer probe lowers
    truncation: float  # and from f being no parabola, which a shorter one does
    error: float  # the larger, or that from what had to be taken out of it


class ConjugateProbes:
    def __init__(self, at: Surroundings, point: Point, try_move: TryMove, lengths: Lengths) -> None:
        self._at = at
        self._f = point.f
        self._range = abs(point.f) + max(point.f_start - point.f, 0.0)  # over which f may be far from a parabola
        self._try_move = try_move
        self._lengths = lengths
        # The longest move of any variable, unless f is running away: the solve has been about that far.
        self.farthest = max(float(np.abs(at.x).max()), point.size_start, point.unit)
        self._lowest = NewtonStep(at.x, 0.0, 0.0)  # the probe at which f really fell the most
        self._S = np.empty((0, at.x.size))
        self._Y = np.empty((0, at.x.size))  # each over its s.y
        self._bends = np.empty(0)  # s.y
        self._diagonal = np.zeros(at.x.size)  # of the Hessian, as far as those show it

    def newton_step(self) -> NewtonStep:
        """The variables on a bound stay there. A negative curvature counts as positive, so the step leads downhill."""
        x, _, lower, upper = self._at
        for variable in np.flatnonzero((lower < x) & (x < upper)):
            if not self._probes(int(variable)):
                break
        move, fall = self._within_bounds() if self._bends.size else (0 * x, 0.0)
        # The sizes of x and of the move are weighted by the Hessian's diagonal, which takes out the units.
        size, length = (float(np.sum(self._diagonal * each * each)) for each in (x, move))
        newton = NewtonStep(move, fall, 2 * fall * (size / length) if length else 0.0)
        return self._lowest if self._lowest.fall > fall else newton  # as off the edge of a plateau

    @np.errstate(all="ignore")
    def correction(self, move: Array, y: Array) -> Array:
        """Back to the floor of a curved valley, from the end of a move along it that changed the gradient by y.

        It is the Newton step from there, less its part along the move.
        """
        bends = np.abs(self._bends)
        along = _times(self._Y, move)
        back = _times(self._S, self._at.g + y) / bends
        back -= along * (np.sum(bends * along * back) / np.sum(bends * along * along))
        return -_times(self._S.T, back)

    def _probes(self, variable: int) -> bool:
        """Adds a pair that is well above rounding, and over which f is still a parabola. False if f is not finite."""
        direction = -_times(self._S.T, self._Y[:, variable])
        direction[variable] = 1.0
        farthest = self.farthest
        size = abs(float(self._at.x[variable])) or farthest
        length = self._lengths.precision.eps**_FIRST_MOVE * size
        best = None
        has_left_the_domain = False
        too_short = 0.0
        too_long = math.inf
        for _ in range(MOST_PROBES):
            longest = farthest / float(np.abs(direction).max())
            length = min(length, longest)
            probe, s, y = self._try_move(self._downhill(length * direction, variable))
            factor = 1 / MUCH**2
            has_left_the_domain |= not probe.is_finite
            if probe.is_finite:
                if -probe.rise > max(self._lowest.fall, self._lengths.doubtful) and s.any():
                    self._lowest = NewtonStep(s, -probe.rise, math.inf)
                pair = self._pair_of(probe, s, y)
                if best and best.error < min(2 * pair.error, 1):  # another length will not do much better
                    break
                best = pair if pair.bend and not (best and best.error < pair.error) else best
                if pair.error <= 1 / MUCH:
                    break
                if length >= longest and -probe.rise > self._lengths.unresolved:  # f is running away along it
                    farthest *= MUCH
                    longest *= MUCH
                direction = pair.s / length if pair.s[variable] else direction
                factor = math.sqrt(pair.noise / pair.truncation) if pair.bend else math.inf
                if pair.error > max(pair.noise, pair.truncation):  # it is the direction that was at fault
                    continue
            if factor > 1 and length >= longest:
                break
            too_short, too_long = (length, too_long) if factor > 1 else (too_short, length)
            length = min(factor * length, longest)
            if not too_short < length < too_long:
                length = math.sqrt(too_short) * math.sqrt(too_long)
            if too_long < MUCH * too_short and best:
                break
        if best:
            self._S = np.vstack([self._S, best.s])
            self._Y = np.vstack([self._Y, best.y / best.bend])
            self._bends = np.append(self._bends, best.bend)
            self._diagonal += best.y * (best.y / abs(best.bend)) * (best.error < 1)
        return best is not None or not has_left_the_domain

    def _pair_of(self, probe: Probe, s: Array, y: Array) -> _Pair:
        """Errors in the earlier pairs, and the rounding of x + s, leave some of their directions in a new probe."""
        precision, _, doubtful = self._lengths
        of_x = float(np.sum(np.abs(y * self._at.x)))
        overlaps = _times(self._S, y)
        s = s - _times(self._S.T, overlaps / self._bends)
        y = y - _times(self._Y.T, overlaps)
        bend = float(np.sum(s * y))
        size = abs(bend)
        if not 0 < size < math.inf:
            return _Pair(s, y, 0.0, math.inf, 0.0, math.inf)
        terms = abs(self._f) * (1 + float(np.sum(self._diagonal * s * s)) / size)  # which cancel along a valley
        noise = rounding_error(size, of_x, terms, precision)
        truncation = truncation_error(probe, size, self._range, doubtful)
        return _Pair(s, y, bend, noise, truncation, max(noise, truncation, abs(probe.bend / bend - 1) / MUCH))

    def _downhill(self, move: Array, variable: int) -> Array:
        """Or uphill, if a bound would take away most of its new variable's part."""
        x, g, lower, upper = self._at
        move = -move if np.sum(g * move) > 0 else move
        ahead, behind = (upper[variable] - x[variable], x[variable] - lower[variable])[
            :: 1 if move[variable] > 0 else -1
        ]
        return -move if ahead < min(abs(move[variable]), behind) else move

    def _within_bounds(self) -> tuple[Array, float]:
        """Goes towards the model's minimiser, and holds each variable that meets a bound on the way. Also the fall."""
        x, g, lower, upper = self._at
        unit = float(np.abs(self._bends).max())
        root = self._S.T / np.sqrt(np.abs(self._bends) / unit)  # of the inverse Hessian, times the unit
        slopes = _times(root.T, g) / unit
        move = 0 * x
        fall = 0.0
        for _ in x:
            step = -_times(root, slopes)
            shares = np.where(step == 0, np.inf, (np.where(step > 0, upper, lower) - x - move) / step)
            held = np.argmin(shares)
            share = min(float(shares[held]), 1.0)
            move += share * step
            fall += unit * share * (1 - share / 2) * float(np.sum(slopes * slopes))
            if not share < 1:
                break
            normal = root[held] / np.sqrt(np.sum(root[held] ** 2))
            slopes = (1 - share) * (slopes - np.sum(slopes * normal) * normal)
            root = root - _times(root, normal)[:, None] * normal
            root[held] = 0
        return move, fall


def _times(matrix: Array, vector: Array) -> Array:
    return np.sum(matrix * vector, axis=1)
