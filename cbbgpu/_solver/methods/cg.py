"""Nonlinear conjugate gradients: the step is -alpha d, where d = C g + beta times the last d."""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

from ..._measure import LineTrial, Secant, secant_of
from ..._status import Status, Stop
from ..parts import Common, Direction, Search
from ..wolfe import Conditions, WolfeSearch
from .settings import Method


class Products(Protocol):
    """The totals of the pass `measure_line`."""

    f: float
    dg: float
    dy: float
    gg: float
    gy: float
    yy: float
    grad_norm: float
    direction_norm: float


class ConjugateVectors(Protocol):
    def try_step(self, beta: float | None, step: float) -> Products:
        """Turns d, unless beta is None, and evaluates the objective at x - step d."""


@dataclass(slots=True, kw_only=True)
class Heading:
    step: float  # alpha, to be tried first
    beta: float | None = 0.0  # None once d has been turned
    is_conjugate: bool = False  # d is more than the gradient
    gg: float  # g.C g
    dg: float  # d.g
    dd: float  # d.(C^-1 d)


class _Conjugate:
    def __init__(self, method: "ConjugateMethod", vectors: ConjugateVectors, start: Products, step: float) -> None:
        self._method, self._vectors = method, vectors
        self.state = Heading(step=step, gg=start.gg, dg=start.gg, dd=start.gg)

    def propose(self) -> Conditions:
        if self.state.gg < 0:
            raise Stop(Status.NOT_POSITIVE_DEFINITE)
        return self._method._conditions

    def follow_chord(self, t: float) -> bool:
        return False

    def restart(self) -> bool:
        state, was_conjugate = self.state, self.state.is_conjugate
        state.beta, state.is_conjugate, state.dg, state.dd = 0.0, False, state.gg, state.gg
        return was_conjugate

    def try_step(self, t: float) -> LineTrial:
        state, step = self.state, t * self.state.step
        beta, state.beta = state.beta, None
        products = self._vectors.try_step(beta, step)
        end_slope = -step * products.dg + 0 * (products.gg + products.yy)  # if they overflow, so would the next beta
        return LineTrial(products.f, -step * state.dg, end_slope, end_slope, products.grad_norm, products)

    def step_length(self, t: float) -> float:
        return t * self.state.step

    def secant(self, trial: LineTrial, t: float) -> Secant:
        step, new = t * self.state.step, trial.totals
        ratio = new.direction_norm / new.grad_norm if new.grad_norm else 1.0
        return secant_of(step * self.state.dd * step, -step * new.dy, new.yy, ratio)

    def advance(self, trial: LineTrial, t: float) -> str:
        state, new = self.state, trial.totals
        beta = self._method._beta(state, new) if new.dy < 0 < state.gg else 0.0
        dg = new.gg + beta * new.dg
        state.step *= t / min(max(1 - trial.end_slope / trial.slope, 0.5), 2)  # nearer to the minimum that was missed
        if not (beta and 0 < dg < math.inf):
            state.gg = new.gg
            self.restart()
            return "restart"
        state.dd = new.gg + beta * (2 * new.dg + beta * state.dd)
        state.beta, state.is_conjugate, state.gg, state.dg = beta, True, new.gg, dg
        return ""


@dataclass(frozen=True, kw_only=True)
class ConjugateMethod(Method):
    _vectors = "conjugate"
    _conditions: ClassVar[Conditions]

    def _build(
        self, common: Common, vectors: ConjugateVectors, start: Products, first_step: float | None
    ) -> tuple[Direction, Search]:
        step = first_step or min(common.point.unit / (start.direction_norm or 1.0), common.precision.largest)
        direction = _Conjugate(self, vectors, start, step)
        return direction, WolfeSearch(common, direction)

    def _beta(self, old: Heading, new: Products) -> float:
        """Here d points uphill, so `new.dy` is negative."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class CG(ConjugateMethod):
    """CG_DESCENT of Hager and Zhang: conjugate gradients whose every direction descends. It takes no bounds."""

    name = "cg"
    _conditions = Conditions(decrease=0.1, curvature=0.9, probe=1e-4)

    def _beta(self, old: Heading, new: Products) -> float:
        beta = (2 * new.yy * (new.dg / new.dy) - new.gy) / new.dy
        damping = math.sqrt(abs(old.dd)) * min(0.01, math.sqrt(old.gg))
        return max(beta, -1 / damping) if damping > 0 else beta


@dataclass(frozen=True, kw_only=True)
class PRP(ConjugateMethod):
    """PRP+ of Gilbert and Nocedal: Polak-Ribiere-Polyak conjugate gradients, restarted where beta < 0. No bounds."""

    name = "prp+"
    _conditions = Conditions(decrease=1e-4, curvature=0.4, strong=True, probe=1e-4)

    def _beta(self, old: Heading, new: Products) -> float:
        return max(0.0, new.gy / old.gg)
