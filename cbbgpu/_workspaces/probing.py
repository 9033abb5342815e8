"""The evaluations that the solver's probes ask for. They borrow the trial point's vectors."""

import math
from typing import Any

from .._kernels import Move
from .._records.coefficients import Aim, Sieve
from .._records.totals import Count, GradientTrial, LeftTotals, ProbeTrial, Products, RayPoint, SizeTotals
from .._solver.point import Start
from .._types import Array
from .proximal import Proximal
from .workspace import Workspace


def prober_for(workspace: Workspace) -> "Prober":
    return Prober(workspace) if workspace.prox is None else ProximalProber(workspace)


class Prober:
    """`_solver/stopping/probes.py` says what each method is for."""

    def __init__(self, workspace: Workspace) -> None:
        self._space = workspace
        self._kernels = workspace.kernels
        self._join = workspace.ranks.join
        self._f = math.nan  # this rank's part of the objective at the last probe

    def x_norm(self) -> float:
        return self._join(Products, self._kernels.products, self._space.x, self._space.x).u_norm

    def sizes(self, q_scale: float, keeps_all: bool) -> SizeTotals:
        space = self._space
        z = space.x if keeps_all else space.z
        return self._join(SizeTotals, space.weighted.sizes, space.x, z, space.g, space.diagonal, q_scale, keeps_all)

    def try_aim(self, keeps_all: bool, aim: Aim) -> ProbeTrial:
        def work(space: Workspace) -> ProbeTrial:
            space.vacate_trial()
            self._set_trial(keeps_all, aim)
            f, g_new = self._evaluate()
            move = Move(space.x, space.z, space.g, g_new)
            if self._kernels.box.l1 is None:
                at = self._kernels.measure_prox(f, move, 0.0)
                return ProbeTrial(at.f, at.slope, at.sy + 0 * at.g_norm)
            sparse = self._kernels.measure_l1(f, move)
            return ProbeTrial(sparse.f + sparse.penalty, sparse.slope, sparse.sy + 0 * sparse.grad_norm)

        return self._join(ProbeTrial, work, self._space)

    def sift(self, sieve: Sieve, aim: Aim) -> LeftTotals:
        def work(space: Workspace) -> LeftTotals:
            space.z, left = space.weighted.aim(self._last_move(), space.diagonal, sieve, aim)
            return left

        return self._join(LeftTotals, work, self._space)

    def as_start(self) -> Start:
        """Measures the last probe, for a method to start from."""
        return self._space.measure_trial(self._f)

    def try_descent(self, step: float) -> GradientTrial | None:
        def work(space: Workspace) -> GradientTrial:
            space.vacate_trial()
            space.z = space.plain.step(space.x, space.g, step, 1.0, space.z)
            f, g_new = self._evaluate()
            trial = space.plain.measure(f, space.x, space.z, space.g, g_new, step, 1.0)
            return space.plain.with_own_curvature(trial, step)

        trial = self._join(GradientTrial, work, self._space)
        return trial if trial.finite and math.isfinite(trial.ss) else None

    def try_multiple(self, factor: float) -> RayPoint:
        def work(space: Workspace) -> RayPoint:
            space.vacate_trial()
            self._set_trial(True, Aim(multiple=factor))
            space.z = z = space.plain.projected(space.z)
            f, g = self._evaluate()
            at = space.plain.measure(0.0, z, z, g, g, 0.0, 1.0)  # its f is the penalty, which grows as z does
            return RayPoint(float(f) + at.f, self._kernels.products(g, z).uv + at.f, at.grad_norm)

        return self._join(RayPoint, work, self._space)

    def round_to_single(self) -> bool:
        def work(space: Workspace) -> Count:
            space.vacate_trial()
            xp = space.layout.backend.xp
            space.z = None
            space.z = space.plain.projected(xp.astype(xp.astype(space.x, xp.float32), space.layout.real))
            return Count(bool(xp.any(space.z != space.x)))

        return self._join(Count, work, self._space).ranks > 0

    def is_same_at_trial(self) -> bool:
        def work(space: Workspace) -> Count:
            g = space.evaluate_trial()[1]
            return Count(g is space.g or bool(space.layout.backend.xp.any(g != space.g)))

        return self._join(Count, work, self._space).ranks == 0

    def _set_trial(self, keeps_all: bool, aim: Aim) -> None:
        space = self._space
        space.z, _ = space.weighted.only_aim(self._last_move(), space.diagonal, Sieve(keeps_all), aim)

    def _last_move(self) -> Move:
        """Before the first probe, anything will do for what is missing."""
        space = self._space
        z = space.x if space.z is None else space.z
        return Move(space.x, z, space.g, space.g if space.g_new is None else space.g_new)

    def _evaluate(self) -> tuple[Any, Array]:
        self._f, g_new = self._space.evaluate_trial()
        return self._f, g_new


class ProximalProber(Prober):
    """A set or a penalty may tie the variables together, so they are probed only all at once, by a proximal step."""

    _rate = 0.0  # of the last `sizes`

    def sizes(self, q_scale: float, keeps_all: bool) -> SizeTotals:
        space = self._space
        assert isinstance(space.plain, Proximal)
        sizes = space.plain.sizes(space.x, space.g, q_scale)
        self._rate = sizes.rate
        return sizes

    def try_aim(self, keeps_all: bool, aim: Aim) -> ProbeTrial:
        step = aim.length * aim.q_scale
        trial = self.try_descent(step)
        if trial is None:
            return ProbeTrial(math.nan, math.nan, math.nan)
        fall = math.sqrt(self._rate) * math.sqrt(trial.ss) / aim.q_scale
        return ProbeTrial(trial.f, -fall, fall * step * trial.sy / trial.ss if trial.ss else 0.0)

    def sift(self, sieve: Sieve, aim: Aim) -> LeftTotals:
        return LeftTotals(0.0, 0.0)
