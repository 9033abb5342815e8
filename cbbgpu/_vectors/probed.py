"""The evaluations that the solver's probes ask for. They borrow the trial point's vectors."""

import math
from collections.abc import Sequence

from .._kernels import Kernels
from .._measure import RayPoint, Sizes
from .._solver.precision import precision_of
from .workspace import Workspace


class ProbedWorkspace(Workspace):
    """`_solver/probes.py` says what each method is for."""

    def size(self) -> float:
        return self._joined(Kernels.products, lambda: self.kernels.products(self.x, self.x)).u_norm

    def sizes(self, grad_norm: float) -> Sizes:
        scale = precision_of(self.layout.real_name).scale_to_one(grad_norm)
        return Sizes.from_totals(self._team.combine(lambda: self._plain.sizes(self.x, self.g, scale), 4, 3))

    def try_descent(self, step: float) -> Sequence[float] | None:
        def work() -> Sequence[float]:
            self._release_trial_gradient()
            self._trial = self._plain.step(self.x, self.g, step, 1.0, self._trial)
            f, g_new = self._evaluate_trial()
            probe = self._plain.measure(f, self.x, self._trial, self.g, g_new, step, 1.0)
            probe = self._plain.with_own_curvature(probe, step)
            return [probe.f + 0 * probe.grad_norm, probe.ss, probe.sy, probe.yy]

        f, *products = self._team.combine(work, 4, 0)
        return products if math.isfinite(f + sum(products)) else None

    def try_multiple(self, factor: float) -> RayPoint:
        def work() -> Sequence[float]:
            self._release_trial_gradient()
            self._trial = self.kernels.step(self.x, self.x, 1.0, self._trial)  # 0, so that a tiny factor is exact
            self._trial = z = self._plain.entered(self.kernels.step(self._trial, self.x, -factor, self._trial))
            f, g = self._evaluate_trial()
            point = self._plain.measure(0.0, z, z, g, g, 0.0, 1.0)  # its f is the penalty, which grows as z does
            return [float(f) + point.f, self.kernels.products(g, z)[1] + point.f, point.grad_norm]

        return RayPoint(*self._team.combine(work, 2, 1))

    def round_to_single(self) -> bool:
        def work() -> Sequence[float]:
            self._release_trial_gradient()
            xp, self._trial = self.layout.backend.xp, None
            self._trial = self._plain.entered(xp.astype(xp.astype(self.x, xp.float32), self.layout.real))
            return [float(bool(xp.any(self._trial != self.x)))]

        return self._team.combine(work, 1, 0)[0] > 0

    def is_same_at_trial(self) -> bool:
        def work() -> Sequence[float]:
            g = self._evaluate_trial()[1]
            return [float(g is self.g or bool(self.layout.backend.xp.any(g != self.g)))]

        return self._team.combine(work, 1, 0)[0] == 0
