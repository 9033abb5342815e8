"""L-BFGS in its compact form, with conjugated pairs and a learnt diagonal. `docs/method.md` has the mathematics.

The vectors see each pair scaled by powers of two, and everything here is in those scaled terms. Only a pair's own
ratio of units, s over y, has to be remembered. Pairs fill the rows of S and Y in turn, the newest replacing the oldest.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._measure import LineTrial, Secant, secant_of
from ..._status import Status, Stop
from ..._types import Array
from ..parts import Common, Direction, Search
from ..state import Point
from ..wolfe import MOST_TRIALS, Conditions, WolfeSearch
from .settings import Method

MOST_PAIRS = 256  # their sums must fit in a CUDA block's shared memory
# A pair is conjugated if s.y_last and s_last.y, equal on a quadratic, agree this well, and this much of s.y is left.
_ASYMMETRY, _LEFT = 1e-2, 1e-4
# Nor may much be left to gain along s_last, as after a step with t far from 1: the conjugated pair would hide it.
_UNFINISHED = 0.1
# On a quadratic, to this asymmetry, the diagonal is learnt only while s.y is this share of the sum of |s y|. Below it
# the curvature is far from diagonal, and a changing D would only spoil the conjugation.
_QUADRATIC, _DIAGONAL_SHARE = 1e-6, 0.5
_GROWTH = 10.0  # of the scale, after a step that met no positive curvature
_RANGE = 1e30  # of a number that float32 passes can safely take
_CONDITIONS = Conditions(decrease=1e-4, curvature=0.9)
_FIRST_CONDITIONS = Conditions(decrease=1e-4, curvature=0.5)  # the first pair sets the scale of all that follow


class Residual(NamedTuple):
    """How to form r = D (q_scale q - Y a), from the first `count` rows, of which `newest` was written last."""

    q_scale: float
    c_scale: float  # of a callable preconditioner, in the place of D
    count: int  # type: ignore[assignment]
    newest: int
    a: Array


class NewPair(NamedTuple):
    """How to store the step just accepted. `previous` is the row to conjugate it against; see the pass `store_pair`."""

    previous: int
    x_scale: float
    g_scale: float
    s_mix: float
    y_mix: float
    shrink: float
    stretch: float


class PairVectors(Protocol):
    has_bounds: bool

    def turn(self, residual: Residual, pair: NewPair | None) -> Any:
        """Stores the pair, forms r, and returns the totals of the pass that did."""

    def pair(self, row: int) -> tuple[Array, Array]:
        """A stored s and y."""

    def try_step(self, residual: Residual, b: Array, step: float, share: float, x_scale: float) -> Any:
        """Evaluates the objective a `share` of the way to P(x - step (r + S b)). The totals are `measure_pairs`'s."""


@dataclass(slots=True, kw_only=True)
class Curvature:
    count: int = 0  # pairs held
    newest: int = 0  # its row
    inverse: Array  # of R, the products s_i.y_j for i no newer than j, by row of S and Y
    last_column: Array  # of R: S.y for the newest pair
    energies: Array  # each pair's s.y, times its ratio of units
    last_ss: float = 0.0  # s.(s / D) of the newest pair
    last_yy: float = 0.0  # its y.D y
    diagonal_share: float = 1.0  # its s.y over the sum of |s y|
    gamma: float = 0.0  # the scale of D in the initial matrix; 0 until a step has shown one
    q_scale: float  # brings the gradient near 1
    c_scale: float  # and the caller's preconditioner
    a: Array  # R^-1 S.q
    b: Array  # R^-T (energies a / gamma - Y.r)
    r_norm: float | None = None  # None until r has been formed with these pairs
    is_definite: bool = True  # as far as a callable preconditioner has shown


class _QuasiNewton:
    def __init__(self, method: "LBFGS", common: Common, vectors: PairVectors, start: Any, first: float | None) -> None:
        self._method, self._precision, self._vectors = method, common.precision, vectors
        self._first_length = _first_length(common.point, start)
        column, energies, a, b = np.zeros((4, method.pairs))
        inverse, q_scale = np.zeros((method.pairs, method.pairs)), self._precision.scale_to_one(start.grad_norm)
        self.state = Curvature(
            inverse=inverse, last_column=column, energies=energies, q_scale=q_scale, c_scale=start.c_scale, a=a, b=b
        )
        self.state.gamma = (first or 0.0) / start.c_scale

    def propose(self) -> Conditions:
        self._chord = 0.0  # the t at its far end, if this search follows one
        if self.state.r_norm is None:
            self._turn(None)
        if not self.state.is_definite:
            raise Stop(Status.NOT_POSITIVE_DEFINITE)
        return _CONDITIONS if self.state.count else _FIRST_CONDITIONS

    def follow_chord(self, t: float) -> bool:
        bends = self._vectors.has_bounds and not self._chord
        self._chord = t if bends else self._chord
        return bends

    def restart(self) -> bool:
        state, had_pairs = self.state, self.state.count > 0
        state.count, state.newest, state.r_norm = 0, 0, None
        for array in (state.inverse, state.last_column, state.energies, state.a, state.b):
            array[...] = 0
        return had_pairs

    def try_step(self, t: float) -> LineTrial:
        step, x_scale = self._step(t)
        share = t / self._chord if t < self._chord else 1.0
        totals = self._vectors.try_step(self._residual(), self.state.b, step / share, share, x_scale)
        end_slope = totals.slope + totals.sy + 0 * totals.grad_norm  # which is NaN if the gradient is not finite
        off_bounds = totals.path / x_scale / self.state.q_scale
        path_slope = off_bounds if totals.path != totals.sq and math.isfinite(off_bounds) else end_slope
        return LineTrial(totals.f, totals.slope, end_slope, path_slope, totals.grad_norm, totals)

    def step_length(self, t: float) -> float:
        return t

    def secant(self, trial: LineTrial, t: float) -> Secant:
        totals, x_scale, q_scale = trial.totals, self._step(t)[1], self.state.q_scale
        return secant_of(totals.plain_ss, totals.sy * x_scale * q_scale, totals.plain_yy, q_scale / x_scale)

    @np.errstate(all="ignore")
    def advance(self, trial: LineTrial, t: float) -> str:
        state, totals, x_scale = self.state, trial.totals, self._step(t)[1]
        sy, Sq = totals.sy * x_scale * state.q_scale, totals.Sq.copy()
        Sq[state.count :] = totals.Sy[state.count :] = 0
        pair = None
        if all(1 / _RANGE < product < _RANGE for product in (sy, totals.ss, totals.yy)):
            pair = self._add_pair(totals, sy, Sq, x_scale)
        elif totals.yy >= _RANGE:  # the gradient has grown out of all proportion, so the old scale says nothing
            state.gamma = 0.0
        else:
            state.gamma *= t * (_GROWTH if sy <= 0 else 1)
        old_scale, state.q_scale = state.q_scale, self._precision.scale_to_one(totals.grad_norm)
        state.a = _times(Sq, state.inverse.T) * (state.q_scale / old_scale)
        if not np.abs(state.a).max() < _RANGE:
            self.restart()
            return "restart"
        self._turn(pair)
        return "skip" if pair is None else "conjugate" if pair.s_mix else "pair"

    def stored_pairs(self) -> list[tuple[Array, Array, float]]:
        """From the oldest on: s, y, and the ratio of their units."""
        state = self.state
        rows = [(state.newest - age) % self._method.pairs for age in reversed(range(state.count))]
        return [(*self._vectors.pair(row), float(state.energies[row] * state.inverse[row, row])) for row in rows]

    def _step(self, t: float) -> tuple[float, float]:
        """The factor of r + S b, and a scale that brings the step near 1."""
        state = self.state
        step = min(t * state.gamma / state.q_scale, self._precision.largest)
        return step, self._precision.scale_to_one(step * (state.r_norm or 1.0))

    def _residual(self) -> Residual:
        state = self.state
        return Residual(state.q_scale, state.c_scale, state.count, state.newest, state.a)

    def _add_pair(self, totals: Any, sy: float, Sq: Array, x_scale: float) -> NewPair:
        """Takes the new pair into R, and its product with q into `Sq`."""
        state, last, units = self.state, self.state.newest, self.state.q_scale / x_scale
        s_mix, y_mix, asymmetry = self._conjugation(totals, sy, units)
        sy -= s_mix * float(totals.Sy[last])
        ss = totals.ss + s_mix * (s_mix * state.last_ss - 2 * totals.ss_last)
        yy = totals.yy + y_mix * (y_mix * state.last_yy - 2 * totals.yy_last)
        row = (last + 1) % self._method.pairs if state.count else 0
        column, Sq[row] = totals.Sy - y_mix * state.last_column, totals.sq - s_mix * Sq[last]

        # The inverse of a triangle without its oldest row and column is the inverse without them.
        state.inverse[row, :] = state.inverse[:, row] = column[row] = 0
        state.inverse[:, row] = _times(column, state.inverse.T) / -sy
        state.inverse[row, row], column[row], state.energies[row] = 1 / sy, sy, sy * units
        state.last_column, state.newest, state.count = column, row, min(state.count + 1, self._method.pairs)

        learns = self._method.diagonal and min(ss, yy) > 1 / _RANGE
        learns &= asymmetry > _QUADRATIC or state.diagonal_share > _DIAGONAL_SHARE
        return NewPair(last, x_scale, state.q_scale, s_mix, y_mix, *((1 / ss, 1 / yy) if learns else (0.0, 0.0)))

    def _conjugation(self, totals: Any, sy: float, units: float) -> tuple[float, float, float]:
        """How much of the last s and y to take out of the new ones, and how far the two are from one quadratic."""
        state = self.state
        if not state.count:
            return 0.0, 0.0, math.inf
        u, v, c = totals.s_last_y, totals.Sy[state.newest], state.last_column[state.newest]
        balance = np.sqrt(units * c / state.energies[state.newest])  # brings u and v to the same units
        asymmetry = float((u * balance - v / balance) ** 2 / (sy * c))
        unfinished = (totals.Sq[state.newest] / balance) ** 2 / (sy * c)
        if u * v > 0 and asymmetry <= _ASYMMETRY and sy - u * v / c > _LEFT * sy and unfinished <= _UNFINISHED:
            return float(u / c), float(v / c), asymmetry
        return 0.0, 0.0, asymmetry

    @np.errstate(all="ignore")
    def _turn(self, pair: NewPair | None) -> None:
        """Has r formed, and works out the rest of the direction."""
        state = self.state
        totals = self._vectors.turn(self._residual(), pair)
        state.r_norm, state.is_definite = totals.r_norm, totals.is_definite
        if pair is not None:
            state.last_ss, state.last_yy = totals.ss, totals.yy
            state.diagonal_share = float(state.last_column[state.newest] / totals.spread)
            gamma = float(state.energies[state.newest] / totals.yy)
            state.gamma = gamma if 0 < gamma < math.inf else state.gamma
        if not 0 < state.gamma < math.inf:
            state.gamma = self._first_length * state.q_scale / (totals.r_norm or 1.0)
        if state.count:
            totals.Yr[state.count :] = 0
            state.b = _times(state.energies / state.gamma * state.a - totals.Yr, state.inverse)
            if not np.abs(state.b).max() < _RANGE:
                self.restart()
                self._turn(None)


def _first_length(point: Point, start: Any) -> float:
    """In the sup-norm. From 0 it is 1, unless the slope says that a positive f cannot fall so far, as in most fits.

    Then it is 1 in the 2-norm.
    """
    overshoots = point.size_start == 0 and 0 < 2 * point.f < start.two_norm * (start.two_norm / (start.grad_norm or 1))
    return start.grad_norm / start.two_norm if overshoots and start.two_norm < math.inf else point.unit


def _times(vector: Array, matrix: Array) -> Array:
    """vector @ matrix. Unlike BLAS, a running sum has one order on any processor, and ranks must agree to the bit."""
    return (vector[:, None] * matrix).cumsum(axis=0)[-1]


@dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """Limited-memory BFGS: the fewest evaluations, for more memory and more work on each.

    Attributes:
        pairs: The steps that it remembers, from 1 to 256. Each takes two float32 vectors.
        diagonal: Learn the scale of each variable, in one more float32 vector.
    """

    name = "lbfgs"
    _vectors = "pairs"
    _on_a_budget = ""

    pairs: int = 10
    diagonal: bool = True

    @property
    def _most_trials(self) -> int:
        return MOST_TRIALS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pairs > MOST_PAIRS:
            raise ValueError(f"pairs must be a whole number from 1 to {MOST_PAIRS}; got {self.pairs}")

    def _build(
        self, common: Common, vectors: PairVectors, start: Any, first_step: float | None
    ) -> tuple[Direction, Search]:
        direction = _QuasiNewton(self, common, vectors, start, first_step)
        return direction, WolfeSearch(common, direction, self._most_trials)
