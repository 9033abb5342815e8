"""Nonlinear conjugate gradients, with the beta of Hager and Zhang (2005) or the PR+ of Gilbert and Nocedal (1992).

Here d points uphill: d = C g + beta times the last d, and the step is -alpha d. So d is minus the papers' direction,
and d.y is negative where theirs is positive. alpha is `step`, and C is the preconditioner.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

from ..._records.totals import ConjugateTotals
from ..._status import Status, Stop
from ..parts import Common, Parts, Record
from ..point import Start
from ..searches.wolfe import Conditions, WolfeSearch
from ..trial import LineTrial, Secant, secant_of
from .settings import Method


class ConjugateVectors(Protocol):
    def try_step(self, beta: float | None, step: float) -> ConjugateTotals:
        """Updates d, unless beta is None, and evaluates the objective at x - step d."""


@dataclass(slots=True, kw_only=True)
class ConjugateState:
    step: float  # alpha, to be tried first
    beta: float | None = 0.0  # for the next update of d; None once that has been made
    is_conjugate: bool = False  # d is more than the gradient
    gg: float  # g.C g
    dg: float  # d.g
    dd: float  # d.(C^-1 d)


class _ConjugateDirection:
    last: LineTrial

    def __init__(self, method: "ConjugateMethod", vectors: ConjugateVectors, gg: float, step: float) -> None:
        self._method = method
        self._vectors = vectors
        self.state = ConjugateState(step=step, gg=gg, dg=gg, dd=gg)

    def propose(self) -> Conditions:
        if self.state.gg < 0:
            raise Stop(Status.NOT_POSITIVE_DEFINITE)
        return self._method._conditions

    @property
    def records(self) -> list[Record]:
        return [self.state]

    def try_step(self, t: float) -> LineTrial:
        state = self.state
        step = t * self.state.step
        beta = state.beta
        state.beta = None
        new = self._vectors.try_step(beta, step)
        self._t = t
        self._totals = new
        self._ss_and_sy = step * state.dd * step, -step * new.dy
        end_slope = -step * new.dg + 0 * (new.gg + new.yy)  # if they overflow, so would the next beta
        finite = math.isfinite(new.f) and math.isfinite(end_slope)
        self.last = LineTrial(new.f, new.grad_norm, -step * state.dg, end_slope, end_slope, finite)
        return self.last

    def follow_chord(self) -> bool:
        return False

    def restart(self) -> bool:
        state = self.state
        was_conjugate = self.state.is_conjugate
        state.beta = 0.0
        state.is_conjugate = False
        state.dg = state.gg
        state.dd = state.gg
        return was_conjugate

    def step_length(self) -> float:
        return self._t * self.state.step

    def secant(self) -> Secant:
        return secant_of(*self._ss_and_sy, self._totals.yy)

    def advance(self) -> str:
        state = self.state
        new = self._totals
        trial = self.last
        beta = self._method._beta(state, new) if new.dy < 0 < state.gg else 0.0
        dg = new.gg + beta * new.dg
        # The next first trial goes nearer to the minimum that this step missed.
        state.step *= self._t / min(max(1 - trial.end_slope / (trial.slope or -math.inf), 0.5), 2)
        if not (beta and 0 < dg < math.inf):
            state.gg = new.gg
            self.restart()
            return "restart"
        state.dd = new.gg + beta * (2 * new.dg + beta * state.dd)
        state.beta = beta
        state.is_conjugate = True
        state.gg = new.gg
        state.dg = dg
        return ""


@dataclass(frozen=True, kw_only=True)
class ConjugateMethod(Method[ConjugateVectors]):
    _conditions: ClassVar[Conditions]

    def _build(self, vectors: ConjugateVectors, common: Common, start: Start, first_step: float | None) -> Parts:
        step = first_step or min(common.point.unit / (start.direction_norm or 1.0), common.precision.largest)
        direction = _ConjugateDirection(self, vectors, start.squared_norm, step)
        return Parts(direction, WolfeSearch(common, direction))

    def _beta(self, old: ConjugateState, new: ConjugateTotals) -> float:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class CG(ConjugateMethod):
    """CG_DESCENT of Hager and Zhang: conjugate gradients whose every direction descends. It takes no bounds."""

    name = "cg"
    _conditions = Conditions(armijo=0.1, curvature=0.9, first_curvature=1e-4)

    def _beta(self, old: ConjugateState, new: ConjugateTotals) -> float:
        beta = (2 * new.yy * (new.dg / new.dy) - new.gy) / new.dy
        damping = math.sqrt(abs(old.dd)) * min(0.01, math.sqrt(old.gg))
        return max(beta, -1 / damping) if damping > 0 else beta


@dataclass(frozen=True, kw_only=True)
class PRP(ConjugateMethod):
    """PRP+ of Gilbert and Nocedal: Polak-Ribiere-Polyak conjugate gradients, restarted where beta < 0. No bounds."""

    name = "prp+"
    _conditions = Conditions(armijo=1e-4, curvature=0.4, strong=True, first_curvature=1e-4)

    def _beta(self, old: ConjugateState, new: ConjugateTotals) -> float:
        return max(0.0, new.gy / old.gg)
