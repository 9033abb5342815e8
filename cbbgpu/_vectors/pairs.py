"""The workspace of L-BFGS: the pairs and the diagonal in float32. The trial point's vector holds r until the step."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from .._kernels import Kernels
from .._kernels.interface import DIAGONAL_RANGE
from .._solver.methods.lbfgs import NewPair, Residual
from .._solver.precision import precision_of
from .._types import Array
from .layout import Layout
from .penalty import USE_BB
from .preconditioner import Preconditioner
from .probed import ProbedWorkspace
from .rows import Rows
from .workspace import Needs

_PENALTY = 1 + Kernels.measure_pairs.sums.index("penalty")


class PairWorkspace(ProbedWorkspace):
    @classmethod
    def demand(cls, needs: Needs, layout: Layout) -> tuple[float, list[str]]:
        pairs, narrow = needs.method.pairs, 0.5 if layout.real_name == "float64" else 1
        more = 2 if needs.operator is not None else narrow * needs.method.diagonal
        fewer = f"fewer pairs (method=cbbgpu.LBFGS(pairs=1) holds {4 + 2 * narrow + more:g} vectors)"
        return 4 + 2 * pairs * narrow + more, [fewer if pairs > 1 else 'method="acbb" with keep_best=False (4 vectors)']

    def _add_vectors(self, needs: Needs) -> None:
        if needs.prox is not None:
            raise ValueError(f"method 'lbfgs' takes cbbgpu.L1 and bounds, but no other penalty or projection; {USE_BB}")
        self._capacity = needs.method.pairs
        self._S, self._Y = Rows(self.layout, self._capacity), Rows(self.layout, self._capacity)
        self._learns = needs.method.diagonal and needs.operator is None
        self._preconditioner = None if needs.operator is None else Preconditioner(self.layout, needs.operator)
        self._diagonal: Array = None
        self._count, self._holds_r, self._diagonal_scale = 0, False, 1.0

    def agree(self) -> None:
        super().agree()
        team, xp, weights = self._team, self.layout.backend.xp, None if self._box is None else self._box.weights
        if len(set(team.gather(self._preconditioner is None))) > 1:
            raise ValueError("with method 'lbfgs', a callable precondition must be given on all ranks or on none")
        self.has_bounds = any(team.gather(self._box is not None and self._box.has_bounds))
        given = weights is not None and self.layout.size > 0
        ends = team.gather((float(xp.min(weights)), float(xp.max(weights))) if given else None)
        if self._learns or any(ends):
            lows, highs = zip(*(pair or (1.0, 1.0) for pair in ends), strict=True)
            middle = math.sqrt(min(lows)) * math.sqrt(max(highs))
            self._diagonal_scale = precision_of(self.layout.real_name).scale_to_one(middle)
            team.together(lambda: self._make_diagonal(weights, self._diagonal_scale))

    def _make_diagonal(self, weights: Array, scale: float) -> None:
        """It starts as the caller's preconditioner, which is then let go, brought around 1."""
        backend, xp = self.layout.backend, self.layout.backend.xp
        if weights is None:
            self._diagonal = xp.full(self.layout.size, scale, dtype=xp.float32, device=backend.device)
            return
        assert self._box is not None
        self._box = self._box._replace(weights=None)
        limits = 1 / DIAGONAL_RANGE, DIAGONAL_RANGE
        scaled = self.kernels.step_box(self.layout.full(0.0), weights, -scale, 1.0, *limits, None, self._trial)
        self._diagonal = xp.astype(scaled, xp.float32, copy=True)

    def stored(self) -> dict[str, Array]:
        vectors = super().stored() | ({} if self._diagonal is None else {"diagonal": self._diagonal})
        for index in range(self._count):
            vectors |= {f"s{index}": self._S[index], f"y{index}": self._Y[index]}
        return vectors

    def load(self, fill: Callable[[str, Array], Array], state: dict[str, Any]) -> None:
        super().load(fill, state)
        if self._diagonal is not None:
            self._diagonal = fill("diagonal", self._diagonal)
        self._count = state["count"]
        for index in range(self._count):
            for name, rows in (("s", self._S), ("y", self._Y)):
                rows.put(index, fill(f"{name}{index}", rows[index]))

    def start(self) -> Any:
        def work() -> Sequence[float]:
            f = self._evaluate_start()
            return self._measure(f, self.x, self.g, 0, 0, 1.0, 1.0)

        start = self._joined(Kernels.measure_pairs, work, self._capacity)
        start.finite = math.isfinite(start.f) and math.isfinite(start.grad_norm + start.sy)
        is_callable = self._preconditioner is not None and start.finite
        start.c_scale = self._scale_of_c(start.grad_norm) if is_callable else self._diagonal_scale
        start.two_norm = math.sqrt(self._joined(Kernels.products, lambda: self.kernels.products(self.g, self.g)).uu)
        return start

    def _scale_of_c(self, g_norm: float) -> float:
        """The power of two that brings a callable preconditioner near 1."""

        def work() -> Sequence[float]:
            assert self._preconditioner is not None
            p = self._preconditioner.apply(self.g)
            return self.kernels.products(p, p)

        p_norm = self._joined(Kernels.products, work).u_norm
        return precision_of(self.layout.real_name).scale_to_one(p_norm / (g_norm or 1.0))

    def pair(self, row: int) -> tuple[Array, Array]:
        return self._S[row], self._Y[row]

    def turn(self, residual: Residual, pair: NewPair | None) -> Any:
        definition = Kernels.residual if pair is None else Kernels.store_pair
        if self._preconditioner is not None:
            definition = Kernels.adopt_residual
        self._count = residual.count
        totals = self._joined(definition, lambda: self._form_r(residual, pair, True), self._capacity)
        if self._preconditioner is None:
            totals.Yr[residual.newest], totals.is_definite = totals.yr, True
        else:
            totals.is_definite, totals.ss, totals.spread = not (totals.yy < 0 or totals.wr < 0), 0.0, math.inf
        return totals

    def try_step(self, residual: Residual, b: Array, step: float, share: float, x_scale: float) -> Any:
        def work() -> Sequence[float]:
            if not self._holds_r:  # the last trial has taken its place
                self._form_r(residual, None, False)
            self._release_trial_gradient()
            coefficients, kink = tuple(b.tolist()), (self._l1, None if self._l1 is None else self.g)
            self._trial = self.kernels.step_pairs(
                self.x, self._trial, self._S.all, residual.count, coefficients, step, *self._bounds, *kink
            )
            if share < 1:
                back = self.kernels.step(self.x, self._trial, 1.0, self._trial)
                self._trial = self._plain.entered(self.kernels.step(self.x, back, share, back))
            f, g_new = self._evaluate_trial()
            return self._measure(f, self._trial, g_new, residual.count, residual.newest, x_scale, residual.q_scale)

        return self._joined(Kernels.measure_pairs, work, self._capacity)

    def _release_trial_gradient(self) -> None:
        super()._release_trial_gradient()
        self._holds_r = False  # a new trial point is about to take its place

    def _measure(self, f: Any, z: Array, g_new: Array, count: int, newest: int, *scales: float) -> Sequence[float]:
        pairs = self._diagonal, self._S.all, count, self._S[newest], self._Y[newest]
        totals = self.kernels.measure_pairs(f, self.x, z, self.g, g_new, *self._bounds, self._l1, *pairs, *scales)
        totals[0] += totals[_PENALTY]
        return totals

    def _form_r(self, residual: Residual, pair: NewPair | None, with_totals: bool) -> Sequence[float]:
        totals = self._subtract_pairs(residual, pair, with_totals and self._preconditioner is None)
        if self._preconditioner is not None:
            totals = self._precondition(self._preconditioner, residual, pair is not None, with_totals)
        self._holds_r = True
        return totals

    def _precondition(
        self, preconditioner: Preconditioner, residual: Residual, is_new: bool, with_totals: bool
    ) -> Sequence[float]:
        """Applies a callable C to what `_subtract_pairs` left, and to a new y, which gives the scale gamma."""
        last_y, backend = self._Y[residual.newest], self.layout.backend
        Cr = Cy = preconditioner.apply(self._trial)
        if is_new and backend.mutable:
            self._trial_g[...] = last_y  # the old gradient is no longer needed
            Cy = preconditioner.apply(self._trial_g)
        elif is_new:
            Cy = preconditioner.apply(backend.xp.astype(last_y, self.layout.real))
        run = self.kernels.adopt_residual if with_totals else self.kernels.only_adopt_residual
        outcome = run(self._trial, Cr, Cy if is_new else None, residual.c_scale, self._Y.all, residual.count, last_y)
        self._trial, totals = outcome if with_totals else (outcome, [])
        preconditioner.release(Cr)
        return totals

    def _subtract_pairs(self, residual: Residual, pair: NewPair | None, with_totals: bool) -> Sequence[float]:
        """With a pair, the trial vectors still hold the point before x, and its gradient."""
        kernels, S, Y, newest, a = self.kernels, self._S, self._Y, residual.newest, residual.a.tolist()
        last_a, a[newest] = a[newest], 0.0
        shared: tuple[Any, ...] = self.x, self.g, *self._bounds, self._l1, self._diagonal, residual.q_scale
        shared += Y.all, residual.count, newest, tuple(a), last_a
        if pair is None:
            outcome = (kernels.residual if with_totals else kernels.only_residual)(*shared, Y[newest], self._trial)
        else:
            before = Y[pair.previous], S[pair.previous], self._trial, self._trial_g
            run = kernels.store_pair if with_totals else kernels.only_store_pair
            outcome = run(*shared, *before, *pair[1:], S.target(newest), Y.target(newest))
        written, totals = outcome if with_totals else (outcome, [])
        if pair is None:
            self._trial = written
        else:
            self._trial, self._diagonal, s, y = written
            S.put(newest, s)
            Y.put(newest, y)
        return totals
