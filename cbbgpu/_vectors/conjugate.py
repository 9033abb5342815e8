"""The workspace of conjugate gradients. Its one more vector is the direction d."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from .._kernels import Kernels
from .._types import Array
from .layout import Layout
from .penalty import USE_BB
from .preconditioner import Preconditioner
from .probed import ProbedWorkspace
from .workspace import Needs


class ConjugateWorkspace(ProbedWorkspace):
    @classmethod
    def demand(cls, needs: Needs, layout: Layout) -> tuple[float, list[str]]:
        return 5 + (0 if needs.operator is None else 2), []

    def _add_vectors(self, needs: Needs) -> None:
        if needs.prox is not None or self._l1 is not None:
            raise ValueError(f"method {needs.method.name!r} takes no penalty or projection; {USE_BB}")
        if self._box is not None and self._box.has_bounds:
            raise ValueError(f'method {needs.method.name!r} cannot take bounds; use method="lbfgs" or "acbb"')
        self._weights = None if self._box is None else self._box.weights
        self._preconditioner = None if needs.operator is None else Preconditioner(self.layout, needs.operator)
        self._d = self.layout.full(0.0)
        self._p: Array = None  # a callable C times g, here and at the trial point
        self._trial_p: Array = None

    def stored(self) -> dict[str, Array]:
        return super().stored() | {"direction": self._d}

    def load(self, fill: Callable[[str, Array], Array], state: dict[str, Any]) -> None:
        super().load(fill, state)
        self._d = fill("direction", self._d)

    def start(self) -> Any:
        start = self._joined(Kernels.measure_line, lambda: self._measure(self._evaluate_start(), self.g, self.g))
        self._p, self._trial_p = self._trial_p, None
        start.finite = math.isfinite(start.f) and math.isfinite(start.gg + start.grad_norm)
        return start

    def try_step(self, beta: float | None, step: float) -> Any:
        def work() -> Sequence[float]:
            self._release_trial_gradient()
            if beta is None:
                self._trial = self.kernels.step(self.x, self._d, step, self._trial)
            else:
                p = self.g if self._p is None else self._p
                self._d, self._trial = self.kernels.turn(self.x, p, self._d, beta, step, self._weights, self._trial)
            return self._measure(*self._evaluate_trial(), self._d)

        return self._joined(Kernels.measure_line, work)

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        super().accept(set_aside, drop_best)
        self._p, self._trial_p = self._trial_p, self._p

    def _measure(self, f: Any, g_new: Array, d: Array) -> Sequence[float]:
        if self._preconditioner is not None:
            self._preconditioner.release(self._trial_p)
            self._trial_p = None
            self._trial_p = self._preconditioner.apply(g_new)
        p = self._trial_p if self._p is None else self._p
        return self.kernels.measure_line(f, self.g, g_new, d, p, self._trial_p, self._weights)
