"""The workspace of the methods that step along the gradient. Its one more vector is for the best point."""

from collections.abc import Callable
from typing import Any

from .._measure import Measure
from .._ranks.team import Solo
from .._solver.precision import precision_of
from .._types import Array
from .geometry import Boxed, Free, Geometry, Preconditioned, Sparse
from .layout import Layout
from .preconditioner import Preconditioner
from .probed import ProbedWorkspace
from .proximal import Proximal
from .workspace import Needs, Workspace

_SUMS = Measure._fields.index("grad_norm")
_NORMS = len(Measure._fields) - _SUMS


class GradientWorkspace(ProbedWorkspace):
    @classmethod
    def demand(cls, needs: Needs, layout: Layout) -> tuple[float, list[str]]:
        vectors = 4 + needs.keep_best + (0 if needs.operator is None and needs.prox is None else 2)
        return vectors, ["keep_best=False (one vector fewer)"] * needs.keep_best

    def _add_vectors(self, needs: Needs) -> None:
        self._geometry: Geometry = Free(self.kernels)
        if needs.operator is not None:
            self._geometry = Preconditioned(self.kernels, Preconditioner(self.layout, needs.operator))
        elif needs.prox is not None:
            precision = precision_of(self.layout.real_name)
            self._geometry = self._plain = Proximal(self.kernels, needs.prox, precision, self.layout.empty)
            self.measures_by_step = True
        elif self._box is not None and self._l1 is not None:
            self._geometry = Sparse(self.kernels, self._box, self._l1)
        elif self._box is not None:
            self._geometry = Boxed(self.kernels, self._box)
        self.keeps_best = needs.keep_best
        self._spare = self.layout.empty() if needs.keep_best else None
        self._best: Array = None  # set only while the best point is not x

    def stored(self) -> dict[str, Array]:
        return super().stored() | ({} if self._best is None else {"best": self._best})

    def load(self, fill: Callable[[str, Array], Array], state: dict[str, Any]) -> None:
        super().load(fill, state)
        if state["best_is_behind"]:
            self._best, self._spare = self._plain.entered(fill("best", self._spare)), None

    def start(self) -> Measure:
        def work() -> Measure:
            f = self._evaluate_start()
            return self._geometry.measure(f, self.x, self.x, self.g, self.g, 0.0, 1.0)

        point = self._measured(work)
        self._geometry.accept()
        return point

    def try_step(self, step: float, t: float) -> Measure:
        if isinstance(self._team, Solo):
            return self._step_and_measure(step, t)
        return self._measured(lambda: self._step_and_measure(step, t))

    def _step_and_measure(self, step: float, t: float) -> Measure:
        self._release_trial_gradient()
        self._trial = self._geometry.step(self.x, self.g, step, t, self._trial)
        f, g_new = self._evaluate_trial()
        return self._geometry.measure(f, self.x, self._trial, self.g, g_new, step, t)

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        self._geometry.accept()
        Workspace.accept(self, set_aside, drop_best)
        if set_aside:
            self._best, self._trial, self._spare = self._trial, self._spare, None
        elif drop_best and self._best is not None:
            self._best, self._spare = None, self._best

    def try_best(self) -> Measure:
        def work() -> Measure:
            self._release_trial_gradient()
            self._trial, self._spare, self._best = self._best, self._trial, None
            f, g = self._evaluate_trial()
            return self._geometry.measure(f, self._trial, self._trial, g, g, 0.0, 1.0)

        return self._measured(work)

    def _measured(self, work: Callable[[], Measure]) -> Measure:
        return Measure._make(self._team.combine(work, _SUMS, _NORMS))
