"""The workspace of conjugate gradients."""

import math
from functools import partial

from .._kernels import Box
from .._ranks import Ranks
from .._records.totals import ConjugateTotals
from .._solver.loop import Builder
from .._solver.methods.cg import ConjugateMethod
from .._solver.point import Start
from .._types import Array
from .._vectors.bounds import BoxFacts
from .._vectors.layout import Layout
from .._vectors.penalty import USE_BB
from .workspace import Needs, Problem, Saved, Workspace


class ConjugateWorkspace(Workspace):
    """Its vectors:

    x, g, z, g_new      the point and the trial point, with their gradients
    d                   the direction
    p, p_new            C g at both points, if C has an operator
    """

    def __init__(self, needs: Needs, problem: Problem, facts: BoxFacts, ranks: Ranks) -> None:
        assert isinstance(needs.method, ConjugateMethod)
        if needs.prox is not None or problem.box.l1 is not None:
            raise ValueError(f"method {needs.method.name!r} takes no penalty or projection; {USE_BB}")
        if problem.box.lower is not None:
            raise ValueError(f'method {needs.method.name!r} cannot take bounds; use method="lbfgs" or "acbb"')
        super().__init__(needs, problem, facts, ranks)
        self._method = needs.method
        self._weighted = self.kernels.bound_to(Box(weights=problem.box.weights if self.traits.is_diagonal else None))
        self._d = self.layout.full(0.0)
        self._p: Array = None
        self._p_new: Array = None

    @classmethod
    def demand(cls, needs: Needs, layout: Layout) -> tuple[float, list[str]]:
        return 5 + 2 * needs.preconditioner.has_operator, []

    def builder(self) -> Builder:
        return partial(self._method._build, self)

    def start(self) -> Start:
        at = self.ranks.join(ConjugateTotals, lambda: self._measure(self.evaluate_start(), self.g, self.g))
        self._p = self._p_new
        self._p_new = None
        return _as_start(at)

    def measure_trial(self, f: Array) -> Start:
        return _as_start(self.ranks.join(ConjugateTotals, self._measure, f, self.g_new, self.g_new))

    def try_step(self, beta: float | None, step: float) -> ConjugateTotals:
        return self.ranks.join(ConjugateTotals, self._try_step, beta, step)

    def _try_step(self, beta: float | None, step: float) -> ConjugateTotals:
        self.vacate_trial()
        if beta is None:
            self.z = self.kernels.step(self.x, self._d, step, self.z)
        else:
            p = self.g if self._p is None else self._p
            self._d, self.z = self._weighted.step_conjugate(self.x, p, self._d, beta, step, self.z)
        return self._measure(*self.evaluate_trial(), self._d)

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        super().accept(set_aside, drop_best)
        self._p, self._p_new = self._p_new, self._p

    def direction_at_x(self) -> Array:
        return self._p

    def stored(self) -> dict[str, Array]:
        return super().stored() | {"direction": self._d}

    def load(self, saved: Saved) -> None:
        super().load(saved)
        self._d = saved.fill("direction", self._d)

    def _measure(self, f: Array, g_new: Array, d: Array) -> ConjugateTotals:
        if not self.traits.is_diagonal:
            self.metric.release(self._p_new)
            self._p_new = None
            self._p_new = self.metric.direction(g_new, g_new)  # with no bounds, the point does not matter
        p = self._p_new if self._p is None else self._p
        return self._weighted.measure_line(f, self.g, g_new, d, p, self._p_new)


def _as_start(at: ConjugateTotals) -> Start:
    finite = math.isfinite(at.f) and math.isfinite(at.gg + at.grad_norm)
    return Start(at.f, at.grad_norm, finite, direction_norm=at.direction_norm, squared_norm=at.gg)
