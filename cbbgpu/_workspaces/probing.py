"""The evaluations that the solver's probes ask for. They borrow the trial point's vectors."""

import math

from .._solver.precision import precision_of
from .._totals import Count, GradientTrial, Products, RayPoint, SizeTotals
from .workspace import Workspace


class Prober:
    """`_solver/stopping/probes.py` says what each method is for."""

    def __init__(self, workspace: Workspace) -> None:
        self._space, self._kernels, self._join = workspace, workspace.kernels, workspace.ranks.join
        self._precision = precision_of(workspace.layout.real_name)

    def x_norm(self) -> float:
        return self._join(Products, self._kernels.products, self._space.x, self._space.x).u_norm

    def sizes(self, grad_norm: float) -> SizeTotals:
        space = self._space
        return self._join(SizeTotals, space.plain.sizes, space.x, space.g, self._precision.scale_to_one(grad_norm))

    def try_descent(self, step: float) -> GradientTrial | None:
        def work(space: Workspace) -> GradientTrial:
            space.vacate_trial()
            space.z = space.plain.step(space.x, space.g, step, 1.0, space.z)
            f, g_new = space.evaluate_trial()
            trial = space.plain.measure(f, space.x, space.z, space.g, g_new, step, 1.0)
            return space.plain.with_own_curvature(trial, step)

        trial = self._join(GradientTrial, work, self._space)
        return trial if trial.finite and math.isfinite(trial.ss) else None

    def try_multiple(self, factor: float) -> RayPoint:
        def work(space: Workspace) -> RayPoint:
            space.vacate_trial()
            space.z = self._kernels.step(space.x, space.x, 1.0, space.z)  # 0, so that a tiny factor is exact
            space.z = z = space.plain.projected(self._kernels.step(space.z, space.x, -factor, space.z))
            f, g = space.evaluate_trial()
            at = space.plain.measure(0.0, z, z, g, g, 0.0, 1.0)  # its f is the penalty, which grows as z does
            return RayPoint(float(f) + at.f, self._kernels.products(g, z).uv + at.f, at.grad_norm)

        return self._join(RayPoint, work, self._space)

    def round_to_single(self) -> bool:
        def work(space: Workspace) -> Count:
            space.vacate_trial()
            xp, space.z = space.layout.backend.xp, None
            space.z = space.plain.projected(xp.astype(xp.astype(space.x, xp.float32), space.layout.real))
            return Count(bool(xp.any(space.z != space.x)))

        return self._join(Count, work, self._space).ranks > 0

    def is_same_at_trial(self) -> bool:
        def work(space: Workspace) -> Count:
            g = space.evaluate_trial()[1]
            return Count(g is space.g or bool(space.layout.backend.xp.any(g != space.g)))

        return self._join(Count, work, self._space).ranks == 0
