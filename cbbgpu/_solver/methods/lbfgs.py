"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994), with conjugated pairs and a learnt diagonal.

The stored steps s and gradient changes y are the rows of S and Y, and the initial matrix is gamma D. R is the triangle
of the products s_i.y_j with i no newer than j. For the projected gradient q, the direction is -gamma (r + S b), where

    a = R^-1 S q,    r = D (q - Y a),    b = R^-T (diag(R) a / gamma - Y r).

With an operator, the whole metric C stands for D there.

The workspace forms the vectors, and this file does the algebra of size m. `docs/method.md` explains the conjugation and
the update of D. Each s and y is stored scaled by a power of two, and everything here is in those scaled terms, so only
a pair's own ratio of units has to be remembered. Pairs fill the rows in turn, the newest replacing the oldest.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._log import log
from ..._records.coefficients import Coefficients, PairUpdate, Residual, Scales
from ..._records.totals import PairTotals, PreconditionedTotals, ResidualTotals
from ..._status import Status, Stop
from ..._types import Array
from ..parts import Common, MetricTraits, Parts, Record
from ..point import Point, Start
from ..searches.wolfe import MOST_TRIALS, Conditions, WolfeSearch
from ..trial import LineTrial, Secant, secant_of
from .blocks import Blocks, Shares, block_factors, with_shares_of
from .settings import Method
from .step_norms import StepNorms

MOST_PAIRS = 256  # their sums must fit in a CUDA block's shared memory
# A pair is conjugated if s.y_last and s_last.y, equal on a quadratic, agree this well, and this much of s.y is left.
_ASYMMETRY = 1e-2
_LEFT = 1e-4
# Nor may much be left to gain along s_last, as after a step with t far from 1: the conjugated pair would hide it.
_UNFINISHED = 0.1
# On a quadratic, to this asymmetry, the diagonal is learnt only while s.y is this share of the sum of |s y|. Below it
# the curvature is far from diagonal, and a changing D would only spoil the conjugation.
_QUADRATIC = 1e-6
_DIAGONAL_SHARE = 0.5
# An uneven D would roughen an operator's smooth steps, whose share is far below this. One that cannot follow D, as the
# caller's own cannot, leaves it only the blocks to learn.
_SHARE_BESIDE_AN_OPERATOR = 0.1
_GROWTH = 10.0  # of gamma, after a step that met no positive curvature
_MOST = 1e30  # the largest number that float32 passes can safely take
_LEAST = 1 / _MOST
_CONDITIONS = Conditions(armijo=1e-4, curvature=0.9)
_FIRST_CONDITIONS = Conditions(armijo=1e-4, curvature=0.5)  # the first pair sets the scale of all that follow


class PairVectors(Protocol):
    has_bounds: bool
    traits: MetricTraits
    blocks: Blocks | None  # those in use
    adopted: PreconditionedTotals  # with an operator, what it gave for the last residual

    def try_step(self, residual: Residual, b: Coefficients, step: float, share: float, x_scale: float) -> PairTotals:
        """Evaluates the objective a `share` of the way to P(x - step (r + S b)). It forms r again if need be."""

    def form_residual(self, stored: int, residual: Residual) -> ResidualTotals:
        """Forms r from this many pairs."""

    def store_pair(
        self, stored: int, residual: Residual, scales: Scales, pair: "NewPair", factors: list[float] | None
    ) -> ResidualTotals:
        """The same, after storing the step just accepted as the newest pair. D takes any `factors`, by block."""

    def find_blocks(self, shows_units: bool) -> Blocks:
        """From the step just accepted, if that shows the units, and otherwise from a nest's leaves alone."""

    def use_blocks(self, blocks: Blocks | None) -> None:
        """With more than one, a trial's part sums are from now on by block."""

    def measure_again(self, scales: Scales) -> PairTotals:
        """The step just accepted, but for f."""

    def products_with_q(self, stored: int, newest: int, q_scale: float) -> Array:
        """S q at x."""

    def pair(self, row: int) -> tuple[Array, Array]:
        """A stored s and y."""


class NewPair(NamedTuple):
    update: PairUpdate
    sy: float  # as it is stored
    yy: float  # y.D y, likewise


class StoredPair(NamedTuple):
    s: Array
    y: Array
    units: float  # the factor that brings s to the scale of y


@dataclass(slots=True, kw_only=True)
class InverseHessian:
    stored: int = 0  # the number of pairs
    newest: int = 0  # the row of the latest
    R_inverse: Array  # by row of S and Y
    R_last_column: Array  # S y for the newest pair
    R_diagonal: Array  # each pair's s.y, times its ratio of units
    last_ss: float = 0.0  # s.(s / D) of the newest pair
    last_yy: float = 0.0  # its y.D y
    diagonal_share: float = 1.0  # its s.y over the sum of |s y|
    gamma: float = 0.0  # 0 until a step has shown a scale
    q_scale: float  # the power of two that brings the gradient near 1
    a: Array  # the coefficients of Y in r
    b: Array  # and of S in the direction
    r_norm: float | None = None  # the sup-norm of r; None until r has been formed with these pairs
    is_definite: bool = True  # as far as an operator has shown
    blocks: Blocks | None = None  # None until they have been looked for. A checkpoint gives them back as a list
    has_rescaled: bool = False  # any of them
    qq_shares: Shares | None = None  # of q.D q by block, since the blocks were last rescaled
    yy_shares: Shares | None = None  # and of y.D y

    @classmethod
    def empty(cls, pairs: int, gamma: float, q_scale: float) -> "InverseHessian":
        column, diagonal, a, b = np.zeros((4, pairs))
        inverse = np.zeros((pairs, pairs))
        return cls(R_inverse=inverse, R_last_column=column, R_diagonal=diagonal, gamma=gamma, q_scale=q_scale, a=a, b=b)


class Memory(NamedTuple):
    state: InverseHessian
    norms: StepNorms | None


class QuasiNewton:
    last: LineTrial

    def __init__(
        self, method: "LBFGS", common: Common, vectors: PairVectors, start: Start, first: float | None
    ) -> None:
        self._method = method
        self._precision = common.precision
        self._vectors = vectors
        m = method.pairs
        self._point = common.point
        self._first_length = _first_length(common.point, start)
        gamma = (first or 0.0) / start.c_scale
        self.state = InverseHessian.empty(m, gamma, self._precision.scale_to_one(start.grad_norm))
        self.state.blocks = vectors.blocks  # only the caller's own start shows units
        self.norms = None if vectors.traits.is_diagonal else StepNorms.empty(m)
        self._short_step = math.inf  # the gamma that the last trial gave, if any
        self._residual: Residual | None = None  # a, as the passes take it
        self._terms = np.empty((m, m))
        self._terms_by_column = self._terms.T

    @property
    def records(self) -> list[Record]:
        return [self.state, *filter(None, [self.norms])]

    @property
    def learnt(self) -> Memory:
        return Memory(self.state, self.norms)

    @np.errstate(all="ignore")
    def take_over(self, learnt: Memory, keeps_curvature: bool) -> None:
        """The workspace still holds the pairs and the diagonal."""
        earlier, norms = learnt
        self.norms = norms or self.norms
        earlier.q_scale = self.state.q_scale
        earlier.r_norm = None
        self.state = earlier
        if not keeps_curvature:
            self.restart()
        Sq = self._vectors.products_with_q(earlier.stored, earlier.newest, earlier.q_scale)
        Sq[earlier.stored :] = 0
        earlier.a = self._times(earlier.R_inverse, Sq)
        if not _is_in_range(earlier.a):
            self.restart()

    def propose(self) -> Conditions:
        state = self.state
        self._chord = 0.0  # the t at its far end, if this search follows one
        self._vectors.use_blocks(state.blocks)
        if state.r_norm is None:
            with np.errstate(all="ignore"):
                self._form_direction()
        if not state.is_definite:
            raise Stop(Status.NOT_POSITIVE_DEFINITE)
        return _CONDITIONS if state.stored else _FIRST_CONDITIONS

    def try_step(self, t: float) -> LineTrial:
        state = self.state
        precision = self._precision
        step = min(t * state.gamma / state.q_scale, precision.largest)
        x_scale = precision.scale_to_one(step * (state.r_norm or 1.0))
        share = t / self._chord if t < self._chord else 1.0
        residual = self._residual or self._new_residual()  # after a checkpoint there is none
        totals = self._vectors.try_step(residual, state.b.astype(np.float32), step / share, share, x_scale)
        self._t = t
        self._x_scale = x_scale
        self._g_scale = state.q_scale
        self._totals = totals
        if self.norms:
            self._short_step = math.inf
            with np.errstate(all="ignore"):
                self._products, self._squared = self.norms.of_step(step * x_scale, state.b)
        end_slope = totals.slope + totals.sy + 0 * totals.grad_norm  # which is NaN if the gradient is not finite
        off_bounds = totals.path / x_scale / state.q_scale
        path_slope = off_bounds if totals.path != totals.sq and math.isfinite(off_bounds) else end_slope
        finite = math.isfinite(totals.f) and math.isfinite(end_slope)
        self.last = LineTrial(totals.f, totals.grad_norm, totals.slope, end_slope, path_slope, finite)
        return self.last

    def follow_chord(self) -> bool:
        bends = self._vectors.has_bounds and not self._chord
        self._chord = self._t if bends else self._chord
        return bends

    def restart(self) -> bool:
        state = self.state
        had_pairs = self.state.stored > 0
        state.stored = 0
        state.newest = 0
        state.r_norm = None
        state.qq_shares = state.yy_shares = None
        for array in (state.R_inverse, state.R_last_column, state.R_diagonal, state.a, state.b):
            array[...] = 0
        return had_pairs

    def step_length(self) -> float:
        return self._t

    def secant(self) -> Secant:
        totals = self._totals
        x_scale = self._x_scale
        q_scale = self._g_scale
        sy = totals.sy * x_scale * q_scale
        if not (self.norms and sy and totals.yy > 0):
            return secant_of(totals.ss, sy, totals.yy, q_scale / x_scale)
        long = q_scale / x_scale * self._squared / abs(sy)
        return min(self._short_step, long), long

    @np.errstate(all="ignore")
    def advance(self) -> str:
        state = self.state
        totals = self._totals
        scales = Scales(self._x_scale, self.state.q_scale)
        sy = totals.sy * scales.x_scale * scales.g_scale
        pair = None
        are_blocks_new = state.blocks is None and self._method.diagonal
        if are_blocks_new:
            # A smooth probe puts jumps of its own in the gradient.
            state.blocks = self._vectors.find_blocks(shows_units=self._point.rule != "smooth")
            self._vectors.use_blocks(state.blocks)
        if state.stored < self._method.pairs:
            totals.Sq[state.stored :] = totals.Sy[state.stored :] = 0
        if _LEAST < sy < _MOST and _LEAST < totals.ss < _MOST and _LEAST < totals.yy < _MOST:
            pair = self._add_pair(totals, sy, scales.g_scale / scales.x_scale)
        elif totals.yy >= _MOST:  # the gradient has grown out of all proportion, so the old scale says nothing
            state.gamma = 0.0
        else:
            state.gamma *= self._t * (_GROWTH if sy <= 0 else 1)
        state.q_scale = self._precision.scale_to_one(totals.grad_norm)
        state.a = self._times(state.R_inverse, totals.Sq)
        if state.q_scale != scales.g_scale:
            state.a *= state.q_scale / scales.g_scale
        if not _is_in_range(state.a):
            self.restart()
            return "restart"
        if pair is None:
            self._form_direction()
            return "skip"
        factors = self._block_factors(totals, scales, are_blocks_new)
        formed = self._vectors.store_pair(state.stored, self._new_residual(), scales, pair, factors)
        state.last_ss = formed.ss
        state.last_yy = formed.yy
        state.diagonal_share = float(state.R_last_column[state.newest] / formed.spread)
        gamma = float(state.R_diagonal[state.newest] / formed.yy)  # the usual s.y / y.D y
        state.gamma = self._short_step = gamma if 0 < gamma < math.inf else state.gamma
        self._finish_direction(formed)
        return "conjugate" if pair.update.s_mix else "pair"

    def stored_pairs(self) -> list[StoredPair]:
        """From the oldest on."""
        state = self.state
        rows = [(state.newest - age) % self._method.pairs for age in reversed(range(state.stored))]
        units = state.R_diagonal * state.R_inverse.diagonal()
        return [StoredPair(*self._vectors.pair(row), float(units[row])) for row in rows]

    def _add_pair(self, totals: PairTotals, sy: float, units: float) -> NewPair:
        """Takes the new pair into R, and its product with q into `totals.Sq`."""
        state = self.state
        last = self.state.newest
        Sq = totals.Sq
        inverse = self.state.R_inverse
        s_mix, y_mix, asymmetry = self._conjugation(totals, sy, units) if state.stored else (0.0, 0.0, math.inf)
        sy -= s_mix * totals.Sy.item(last)
        ss = totals.ss + s_mix * (s_mix * state.last_ss - 2 * totals.ss_last)
        yy = totals.yy + y_mix * (y_mix * state.last_yy - 2 * totals.yy_last)
        row = (last + 1) % self._method.pairs if state.stored else 0
        column = totals.Sy - y_mix * state.R_last_column if y_mix else totals.Sy
        Sq[row] = totals.sq - s_mix * Sq.item(last)

        # The inverse of a triangle without its oldest row and column is the inverse without them.
        inverse[row] = column[row] = 0.0
        inverse[:, row] = self._times(inverse, column) / -sy
        inverse[row, row] = 1 / sy
        column[row] = sy
        state.R_diagonal[row] = sy * units
        state.R_last_column = column
        state.newest = row
        state.stored = min(state.stored + 1, self._method.pairs)

        if self.norms:
            self.norms.store(row, self._products, self._squared, last, s_mix)
            suits = self._vectors.traits.learns and state.diagonal_share > _SHARE_BESIDE_AN_OPERATOR
        else:
            suits = asymmetry > _QUADRATIC or state.diagonal_share > _DIAGONAL_SHARE
        if self._method.diagonal and suits and min(ss, yy) > _LEAST:
            return NewPair(PairUpdate(s_mix, y_mix, 1 / ss, 1 / yy), sy, yy)
        return NewPair(PairUpdate(s_mix, y_mix, 0.0, 0.0), sy, yy if yy > _LEAST else totals.yy)

    def _block_factors(self, totals: PairTotals, scales: Scales, are_new: bool) -> list[float] | None:
        """Every pair shows how to rescale the blocks, if at all."""
        state = self.state
        if state.blocks is None:
            return None
        if (
            are_new and len(state.blocks.sizes) > 1
        ):  # a stiff block may be solved already, and then no other pair would come
            totals = self._vectors.measure_again(scales)
        if not totals.part_qq.size:
            return None
        blocks = Blocks(*state.blocks)
        qq = totals.part_qq.tolist()
        yy = totals.part_yy.tolist()
        if not (0 < sum(qq) < math.inf and 0 < sum(yy) < math.inf):
            return None
        state.qq_shares = with_shares_of(qq, state.qq_shares)
        state.yy_shares = with_shares_of(yy, state.yy_shares)
        factors = block_factors(
            blocks.sizes, state.qq_shares, state.yy_shares, blocks.are_guessed and not state.has_rescaled
        )
        if factors is not None:
            log("iteration %d: the blocks' scales change by %s", self._point.nit, factors)
            state.has_rescaled = True
            state.qq_shares = state.yy_shares = None
        return factors

    def _conjugation(self, totals: PairTotals, sy: float, units: float) -> tuple[float, float, float]:
        """How much of the last s and y to take out of the new ones, and how far the two are from one quadratic."""
        state = self.state
        last = self.state.newest
        s_y_last = totals.s_last_y
        s_last_y = totals.Sy.item(last)
        last_sy = state.R_last_column.item(last)
        balance = math.sqrt(units * last_sy / (state.R_diagonal.item(last) or math.nan)) or math.nan  # of their units
        mismatch = s_y_last * balance - s_last_y / balance
        slope_along_last = totals.Sq.item(last) / balance
        asymmetry = mismatch * mismatch / (sy * last_sy)
        shared = s_y_last * s_last_y
        is_quadratic = shared > 0 and asymmetry <= _ASYMMETRY and sy - shared / last_sy > _LEFT * sy
        if is_quadratic and slope_along_last * slope_along_last / (sy * last_sy) <= _UNFINISHED:
            return s_y_last / last_sy, s_last_y / last_sy, asymmetry
        return 0.0, 0.0, asymmetry

    def _new_residual(self) -> Residual:
        state = self.state
        a = self.state.a.astype(np.float32)
        a[state.newest] = 0
        self._residual = Residual(state.q_scale, state.newest, state.a.item(state.newest), a)
        return self._residual

    def _form_direction(self) -> None:
        self._finish_direction(self._vectors.form_residual(self.state.stored, self._new_residual()))

    def _finish_direction(self, formed: ResidualTotals) -> None:
        """Works out b, now that r has been formed."""
        state = self.state
        Yr = formed.Yr
        state.r_norm = formed.r_norm
        if self.norms:
            adopted = self._vectors.adopted
            self.norms.wr = adopted.wr
            state.is_definite = not (adopted.wr < 0 or adopted.yy < 0)
        if not 0 < state.gamma < math.inf:
            state.gamma = self._first_length * state.q_scale / (formed.r_norm or 1.0)
        if state.stored:
            Yr[state.newest] = formed.yr
            if state.stored < self._method.pairs:
                Yr[state.stored :] = 0
            state.b = self._times(state.R_inverse.T, state.R_diagonal / state.gamma * state.a - Yr)
            if not _is_in_range(state.b):
                self.restart()
                self._form_direction()

    def _times(self, matrix: Array, vector: Array) -> Array:
        """matrix @ vector, a column at a time. BLAS's order differs between processors, and ranks must agree."""
        np.multiply(matrix, vector, self._terms_by_column)
        return np.add.reduce(self._terms)


def _is_in_range(coefficients: Array) -> bool:
    return math.hypot(*coefficients.tolist()) < _MOST  # which NaN is not


def _first_length(point: Point, start: Start) -> float:
    """In the sup-norm. From 0 it is 1, unless the slope says that a positive f cannot fall so far, as in most fits.

    Then it is 1 in the 2-norm.
    """
    two_norm = math.sqrt(start.squared_norm)
    overshoots = point.size_start == 0 and 0 < 2 * point.f < two_norm * (two_norm / (start.grad_norm or 1))
    return start.grad_norm / two_norm if overshoots and two_norm < math.inf else point.unit


@dataclass(frozen=True, kw_only=True)
class LBFGS(Method[PairVectors]):
    """Limited-memory BFGS: the fewest evaluations, for more memory and more work on each.

    Attributes:
        pairs: The steps that it remembers, from 1 to 256. Each takes two float32 vectors.
        diagonal: Learn the scale of each variable and of each block of them, in one more float32 vector.
    """

    name = "lbfgs"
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

    def _build(self, vectors: PairVectors, common: Common, start: Start, first_step: float | None) -> Parts:
        direction = QuasiNewton(self, common, vectors, start, first_step)
        return Parts(direction, WolfeSearch(common, direction, self._most_trials))
