"""The workspace of the methods that step along the gradient."""

from functools import partial

from .._ranks import Ranks
from .._records.totals import GradientTrial
from .._solver.loop import Builder
from .._solver.methods.bb import GradientMethod
from .._solver.point import Start
from .._solver.precision import precision_of
from .._types import Array
from .._vectors.bounds import BoxFacts, with_bounds
from .._vectors.layout import Layout
from .geometry import Boxed, Free, Geometry, Preconditioned, Sparse
from .proximal import Proximal
from .workspace import Needs, Problem, Saved, Workspace


class GradientWorkspace(Workspace):
    """Its vectors:

    x, g, z, g_new      the point and the trial point, with their gradients
    best or spare       the best point, while that is not x; with `keep_best`
    two more            C q at both points if C has an operator, or room for a prox; the geometry holds those
    """

    def __init__(self, needs: Needs, problem: Problem, facts: BoxFacts, ranks: Ranks) -> None:
        super().__init__(needs, problem, facts, ranks)
        assert isinstance(needs.method, GradientMethod)
        layout = self.layout
        kernels = self.kernels
        box = problem.box
        self._method = needs.method
        self.keeps_best = needs.keep_best
        self.measures_by_step = needs.prox is not None
        self._spare = layout.empty() if needs.keep_best else None
        self._best: Array = None
        self._has_set_aside = False  # the point before x
        self._geometry: Geometry = Free(kernels)
        if not self.traits.is_diagonal:
            self._geometry = Preconditioned(kernels, self.metric, precision_of(layout.real_name))
        elif needs.prox is not None:
            self._geometry = self.plain = Proximal(kernels, needs.prox, precision_of(layout.real_name), layout.empty)
        elif box.lower is not None or box.weights is not None:
            weighted = kernels if box.weights is None else kernels.bound_to(with_bounds(box))
            self._geometry = (Boxed if box.l1 is None else Sparse)(weighted)

    @classmethod
    def demand(cls, needs: Needs, layout: Layout) -> tuple[float, list[str]]:
        vectors = 4 + needs.keep_best + 2 * (needs.preconditioner.has_operator or needs.prox is not None)
        return vectors, ["keep_best=False (one vector fewer)"] * needs.keep_best

    def builder(self) -> Builder:
        return partial(self._method._build, self)

    def start(self) -> Start:
        start = self.ranks.join(GradientTrial, lambda: self._measure_in_place(self.evaluate_start(), self.x, self.g))
        self._geometry.accept()
        return _as_start(start)

    def measure_trial(self, f: Array) -> Start:
        return _as_start(self.ranks.join(GradientTrial, self._measure_in_place, f, self.z, self.g_new))

    def try_step(self, step: float, t: float) -> GradientTrial:
        return self.ranks.join(GradientTrial, self._try_step, step, t)

    def _try_step(self, step: float, t: float) -> GradientTrial:
        self.vacate_trial()
        self.z = self._geometry.step(self.x, self.g, step, t, self.z)
        f, g_new = self.evaluate_trial()
        return self._geometry.measure(f, self.x, self.z, self.g, g_new, step, t)

    def accept(self, set_aside: bool, drop_best: bool) -> None:
        self._geometry.accept()
        Workspace.accept(self, set_aside, drop_best)
        self._has_set_aside = set_aside
        if set_aside:
            self._best = self.z
            self.z = self._spare
            self._spare = None
        elif drop_best:
            self.forget_best()

    def learn(self, sy: float, yy: float) -> None:
        before = self._best if self._has_set_aside else self.z
        self.metric.learn(self.x, self.g, (self.x, before), (self.g, self.g_new), sy, yy)

    def direction_at_x(self) -> Array:
        return self._geometry.direction(self.x, self.g) if isinstance(self._geometry, Preconditioned) else None

    def forget_best(self) -> None:
        if self._best is not None:
            self._best, self._spare = None, self._best

    def try_best(self) -> Start:
        def work() -> GradientTrial:
            self.vacate_trial()
            self._spare = self.z
            self.z = self._best
            self._best = None
            f, g = self.evaluate_trial()
            return self._measure_in_place(f, self.z, g)

        return _as_start(self.ranks.join(GradientTrial, work))

    def stored(self) -> dict[str, Array]:
        return super().stored() | ({} if self._best is None else {"best": self._best})

    def load(self, saved: Saved) -> None:
        super().load(saved)
        if self.keeps_best and "best" in saved.names:
            self._best = self.plain.projected(saved.fill("best", self._spare))
            self._spare = None

    def _measure_in_place(self, f: Array, x: Array, g: Array) -> GradientTrial:
        return self._geometry.measure(f, x, x, g, g, 0.0, 1.0)


def _as_start(measured: GradientTrial) -> Start:
    return Start(measured.f, measured.grad_norm, measured.finite, direction_norm=measured.direction_norm)
