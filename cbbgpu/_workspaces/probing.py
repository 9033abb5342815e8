"""The evaluations that the solver's probes ask for. They borrow the trial point's vectors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels import Kernels, Move
from .._kernels.interface import Gate
from .._metric.operator import Site
from .._records.coefficients import Aim, Sieve
from .._records.totals import AlongTotals, Count, GradientTrial, LeftTotals, ProbeTrial, Products, RayPoint, SizeTotals
from .._solver.point import Start
from .._solver.stopping.newton import Surroundings
from .._status import Status, Stop
from .._types import Array
from .proximal import Proximal
from .smooth import swollen
from .workspace import Workspace


def prober_for(workspace: Workspace) -> "Prober":
    if workspace.prox is not None:
        return ProximalProber(workspace)
    return Prober(workspace) if workspace.traits.is_diagonal else OperatorProber(workspace)


class Prober:
    """`_solver/stopping/probes.py` says what each method is for."""

    def __init__(self, workspace: Workspace) -> None:
        self._space = workspace
        self._kernels = workspace.kernels
        self._join = workspace.ranks.join
        self.variables = workspace.variables
        self.real_name = workspace.layout.real_name
        self._f = math.nan  # this rank's part of the objective at the last probe

    def x_norm(self) -> float:
        return self._join(Products, self._kernels.products, self._space.x, self._space.x).u_norm

    def sizes(self, q_scale: float, keeps_all: bool) -> SizeTotals:
        space = self._space
        z = space.x if keeps_all else space.z
        metric = space.metric
        return self._join(SizeTotals, metric.kernels.sizes, space.x, z, space.g, metric.diagonal, q_scale, keeps_all)

    def try_aim(self, keeps_all: bool, aim: Aim) -> ProbeTrial:
        return self._try(lambda: self._set_trial(keeps_all, aim))

    def try_swelling(self, even: float, odd: float) -> ProbeTrial:
        space = self._space

        def set_trial() -> None:
            with space.layout.backend.own_arithmetic():
                space.z = swollen(space.layout, self._kernels.box, space.x, space.z, even, odd)
            space.z = space.plain.projected(space.z)

        return self._try(set_trial)

    def surroundings(self) -> Surroundings:
        space = self._space
        box = self._kernels.box

        def fetch() -> Array:
            absent = zip((box.lower, box.upper, box.l1), (-math.inf, math.inf, 0.0), strict=True)
            sides = (default if side is None else side for side, default in absent)
            return np.array([self._on_host(each) for each in (space.x, space.g, *sides)])

        (x, g, lower, upper, l1), self._own_part = space.ranks.in_a_row(fetch)
        lower = np.where((l1 > 0) & (x >= 0), np.maximum(lower, 0), lower)
        upper = np.where((l1 > 0) & (x <= 0), np.minimum(upper, 0), upper)
        self._g_on_host = g
        return Surroundings(x, g + np.sign(x) * l1, lower, upper)

    def try_point(self, z: Array) -> ProbeTrial:
        space = self._space

        def set_trial() -> None:
            if space.layout.size:
                space.z = space.layout.from_host([z[self._own_part]], space.z)

        return self._try(set_trial)

    def change_in_gradient(self) -> Array:
        space = self._space
        g_new, _ = space.ranks.in_a_row(lambda: self._on_host(space.g_new))
        return g_new - self._g_on_host

    def sift(self, sieve: Sieve, aim: Aim) -> LeftTotals:
        def work(space: Workspace) -> LeftTotals:
            space.z, left = space.metric.kernels.aim(self._last_move(), space.metric.diagonal, sieve, aim)
            return left

        return self._join(LeftTotals, work, self._space)

    def favour_smooth(self, factor: float) -> None:
        self._space.ranks.together(lambda: self._space.metric.favour_smooth(factor))

    def as_start(self) -> Start:
        """Measures the last probe, for a method to start from."""
        return self._space.measure_trial(self._f)

    def survey(self, unit: float, spend: Callable[[], None]) -> None:
        space = self._space

        def is_so_anywhere(condition: Callable[[], bool]) -> bool:
            return self._join(Count, lambda: Count(condition())).ranks > 0

        def try_move(make: Callable[[], Array], read: Callable[[Array, Array], None]) -> None:
            def work() -> None:
                space.vacate_trial()
                with space.layout.backend.own_arithmetic():
                    space.z = space.plain.projected(self._kernels.step(space.x, make(), -1.0, space.z))
                _, g_new = self._evaluate()
                with space.layout.backend.own_arithmetic():
                    read(space.z, g_new)

            spend()
            space.ranks.together(work)

        space.metric.survey(Site(space.x, space.g, self._kernels.box, unit, is_so_anywhere, try_move))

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

    def _try(self, set_trial: Callable[[], None]) -> ProbeTrial:
        def work(space: Workspace) -> ProbeTrial:
            space.vacate_trial()
            set_trial()
            f, g_new = self._evaluate()
            move = Move(space.x, space.z, space.g, g_new)
            if self._kernels.box.l1 is None:
                at = self._kernels.measure_prox(f, move, 0.0)
                return ProbeTrial(at.f, at.slope, at.sy + 0 * at.g_norm)
            sparse = self._kernels.measure_l1(f, move)
            return ProbeTrial(sparse.f + sparse.penalty, sparse.slope, sparse.sy + 0 * sparse.grad_norm)

        return self._join(ProbeTrial, work, self._space)

    def _on_host(self, values: Array) -> Array:
        """Of a short vector, or of a float that stands for one."""
        layout = self._space.layout
        if isinstance(values, float) or not layout.size:
            return np.full(layout.size, values if layout.size else 0.0)
        return np.concatenate([np.ravel(part) for part in layout.to_host(values)], dtype=np.float64)

    def _set_trial(self, keeps_all: bool, aim: Aim) -> None:
        space = self._space
        metric = space.metric
        space.z, _ = metric.kernels.only_aim(self._last_move(), metric.diagonal, Sieve(keeps_all), aim)

    def _last_move(self) -> Move:
        """Before the first probe, anything will do for what is missing."""
        space = self._space
        z = space.x if space.z is None else space.z
        return Move(space.x, z, space.g, space.g if space.g_new is None else space.g_new)

    def _evaluate(self) -> tuple[Any, Array]:
        self._f, g_new = self._space.evaluate_trial()
        return self._f, g_new


class OperatorProber(Prober):
    """The variables that are left go along C q, with all others shut out of C. Some of them may then go uphill."""

    def sizes(self, q_scale: float, keeps_all: bool) -> SizeTotals:
        sizes = _as_sizes(self._sizes_along(q_scale, keeps_all))
        if sizes.rate <= 0 and Prober.sizes(self, q_scale, keeps_all).rate > 0:
            raise Stop(Status.NOT_POSITIVE_DEFINITE)
        return sizes

    def _sizes_along(self, q_scale: float, keeps_all: bool) -> AlongTotals:
        def work(space: Workspace) -> AlongTotals:
            direction, scale = self._heading(q_scale, keeps_all, is_known=False)
            gate = Gate(space.x, space.g, None, None if keeps_all else space.z)
            return self._kernels_for(direction, keeps_all).sizes_along(gate, direction, q_scale, scale)

        return self._join(AlongTotals, work, self._space)

    def _set_trial(self, keeps_all: bool, aim: Aim) -> None:
        space = self._space
        super()._set_trial(keeps_all, aim._replace(length=0.0))
        if aim.length:
            direction, scale = self._heading(aim.q_scale, keeps_all, is_known=True)
            space.z = self._kernels_for(direction, keeps_all).aim_along(space.x, space.z, direction, aim.length * scale)

    def _heading(self, q_scale: float, keeps_all: bool, is_known: bool) -> tuple[Array, float]:
        """A vector, and the factor that makes it C (q_scale q). It `is_known` once `sizes` has formed it."""
        space = self._space
        if keeps_all and (direction := space.direction_at_x()) is not None:
            return direction, q_scale
        name = "all" if keeps_all else "those left"
        if not is_known or space.metric.kept(name) is None:
            space.metric.keep(name, space.metric.heading(space.x, space.g, q_scale, None if keeps_all else space.z))
        return space.metric.kept(name), 1.0

    def _kernels_for(self, direction: Array, keeps_all: bool) -> Kernels:
        return self._kernels.for_form((direction.dtype, keeps_all))


def _as_sizes(totals: AlongTotals) -> SizeTotals:
    rate, unsigned_rate, weighted_root, cleared_norm = totals
    return SizeTotals(max(rate, 0.0), weighted_root * (rate / unsigned_rate) if rate > 0 else 0.0, cleared_norm, 0.0)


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
