"""The workspace of L-BFGS."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._kernels import Box, Move
from .._kernels.interface import DIAGONAL_RANGE, NewRows, Pairs
from .._ranks import Ranks
from .._ranks.base import Arguments
from .._records.coefficients import Coefficients, Edges, PairUpdate, Rescaling, Residual, Scales
from .._records.totals import PairTotals, PreconditionedTotals, Products, ResidualTotals
from .._solver.loop import Builder
from .._solver.methods import LBFGS
from .._solver.methods.blocks import Blocks
from .._solver.point import Start
from .._solver.precision import precision_of
from .._types import Array
from .._vectors.bounds import BoxFacts
from .._vectors.layout import Layout
from .._vectors.penalty import USE_BB
from .._vectors.preconditioner import Preconditioner
from .blocks import find_blocks
from .rows import Rows
from .workspace import Needs, Problem, Saved, Workspace

_NO_RESCALING = Rescaling()


class PairWorkspace(Workspace):
    """Its vectors:

    x, g, z, g_new      the point and the trial point, with their gradients. Between two trials, z holds r
    S, Y                a float32 row for each pair
    diagonal            D in float32, if it is learnt or given as an array
    two more            C r and C y, for a moment, for a callable C
    """

    def __init__(self, needs: Needs, problem: Problem, facts: BoxFacts, ranks: Ranks) -> None:
        assert isinstance(needs.method, LBFGS)
        if needs.prox is not None:
            raise ValueError(f"method 'lbfgs' takes cbbgpu.L1 and bounds, but no other penalty or projection; {USE_BB}")
        super().__init__(needs, problem, facts, ranks)
        method = needs.method
        layout = self.layout
        self._precision = precision_of(self.layout.real_name)
        self._method = method
        self._capacity = method.pairs
        self.is_definite = True
        self._preconditioner = None if needs.operator is None else Preconditioner(layout, needs.operator)
        self._diagonal_scale = 1.0
        self._S = Rows(layout, method.pairs)
        self._Y = Rows(layout, method.pairs)
        self.weighted = self.kernels  # the caller's diagonal is in D
        self.rescales = method.diagonal and needs.operator is None
        if self.rescales or facts.has_weights:
            self._diagonal_scale = self._precision.scale_to_one(
                math.sqrt(facts.least_weight) * math.sqrt(facts.most_weight)
            )
            self.diagonal = self._first_diagonal(problem.box.weights)
        self._pairs = self._as_pairs(stored=0, newest=0)
        self._holds_r = False
        self._blocks: Blocks | None = None
        self._block_count = 0  # 0 unless there are several
        self._edges: Edges = None
        self._owners: Array = None
        self._parts_are_blocks = True
        self._by_part = self.kernels  # for the two passes that take the edges

    @classmethod
    def demand(cls, needs: Needs, layout: Layout) -> tuple[float, list[str]]:
        assert isinstance(needs.method, LBFGS)
        pairs = needs.method.pairs
        narrow = 0.5 if layout.real_name == "float64" else 1
        more = 2 if needs.operator is not None else narrow * needs.method.diagonal
        fewer = f"fewer pairs (method=cbbgpu.LBFGS(pairs=1) holds {4 + 2 * narrow + more:g} vectors)"
        return 4 + 2 * pairs * narrow + more, [fewer if pairs > 1 else 'method="acbb" with keep_best=False (4 vectors)']

    def builder(self) -> Builder:
        return partial(self._method._build, self)

    def start(self) -> Start:
        def work() -> PairTotals:
            f = self.evaluate_start()
            return self._measure(f, Move(self.x, self.x, self.g, self.g), Scales(1.0, 1.0))

        at = self._joined(work)
        finite = math.isfinite(at.f) and math.isfinite(at.grad_norm + at.sy)
        c_scale = self._diagonal_scale
        if self._preconditioner is not None and finite:
            p_norm = self.ranks.join(Products, self._measure_preconditioned, self._preconditioner).u_norm
            c_scale = self._precision.scale_to_one(p_norm / (at.grad_norm or 1.0))
        self._c_scale = c_scale
        gg = self.ranks.join(Products, self.kernels.products, self.g, self.g).uu
        return Start(at.f, at.grad_norm, finite, squared_norm=gg, c_scale=c_scale)

    def measure_trial(self, f: Array) -> Start:
        move = Move(self.z, self.z, self.g_new, self.g_new)
        at = self._joined(self._measure, f, move, Scales(1.0, 1.0))
        gg = self.ranks.join(Products, self.kernels.products, self.g_new, self.g_new).uu
        return Start(at.f, at.grad_norm, math.isfinite(at.f + at.grad_norm), squared_norm=gg, c_scale=self._c_scale)

    def rescale(self, factor: float) -> None:
        def work() -> None:
            self.diagonal = self.kernels.rescale(self.x, self.z, self.diagonal, factor, 1 / factor)

        self.ranks.together(work)
        self._pairs = self._as_pairs(stored=0, newest=0)

    def try_step(self, residual: Residual, b: Coefficients, step: float, share: float, x_scale: float) -> PairTotals:
        return self._joined(self._try_step, residual, b, step, share, x_scale)

    def _try_step(self, residual: Residual, b: Coefficients, step: float, share: float, x_scale: float) -> PairTotals:
        kernels = self.kernels
        if not self._holds_r:  # a trial has taken its place, or a checkpoint has been loaded
            self._pairs = self._as_pairs(self._pairs.stored, residual.newest)
            self.z, _ = kernels.only_residual(self.x, self.g, self._pairs, residual, self.z)
            if self._preconditioner is not None:
                Cr = self._preconditioner.apply(self.z)
                self.z, _ = kernels.only_adopt_residual(self.z, Cr, Cr, self._pairs, self._c_scale)
                self._preconditioner.release(Cr)
                del Cr
        self.vacate_trial()
        self.z = kernels.step_pairs(self.x, self.g, self.z, self._pairs, b, step)
        if share < 1:
            back = kernels.step(self.x, self.z, 1.0, self.z)
            self.z = self.plain.projected(kernels.step(self.x, back, share, back))
        f, g_new = self.evaluate_trial()
        return self._measure(f, Move(self.x, self.z, self.g, g_new), Scales(x_scale, residual.q_scale))

    def form_residual(self, stored: int, residual: Residual) -> ResidualTotals:
        self._pairs = self._as_pairs(stored, residual.newest)
        self._holds_r = True
        if self._preconditioner is not None:
            return self._with_callable(self._preconditioner, lambda: self._form_residual(residual), residual, False)
        return self.ranks.join(ResidualTotals, self._form_residual, residual, pairs=self._capacity)

    def _form_residual(self, residual: Residual) -> ResidualTotals:
        run = self.kernels.residual if self._preconditioner is None else self.kernels.only_residual
        self.z, totals = run(self.x, self.g, self._pairs, residual, self.z)
        return totals

    def find_blocks(self) -> Blocks:
        if self._preconditioner is not None:  # which takes the place of D
            return Blocks([], [], [])
        return find_blocks(self.layout, self.ranks, self._accepted())

    def use_blocks(self, blocks: Blocks | None) -> None:
        if blocks is self._blocks:
            return
        self._blocks = blocks
        edges, owners, sizes = blocks or ([], [], [])
        self._block_count = len(sizes) if len(sizes) > 1 else 0
        self._owners = np.array(owners, np.intp)
        self._parts_are_blocks = not self._block_count or owners == list(range(self._block_count))
        self._edges = np.array(edges, np.int64) if self._block_count and owners else None
        # A pass keeps the types of its first call, so with edges it is bound anew.
        self._by_part = self.kernels if self._edges is None else self.kernels.bound_to(self.kernels.box)

    def measure_again(self, scales: Scales) -> PairTotals:
        return self._joined(self._measure, 0.0, self._accepted(), scales)

    def products_with_q(self, stored: int, newest: int, q_scale: float) -> Array:
        self._pairs = self._as_pairs(stored, newest)
        return self._joined(self._measure, 0.0, Move(self.x, self.x, self.g, self.g), Scales(1.0, q_scale)).Sq

    def store_pair(
        self, stored: int, residual: Residual, scales: Scales, update: PairUpdate, factors: list[float] | None
    ) -> ResidualTotals:
        self._holds_r = True
        rescaling = _NO_RESCALING
        if factors is not None and self._edges is not None:
            rescaling = Rescaling(self._edges, np.array(factors, np.float32)[self._owners])
        if self._preconditioner is not None:
            store = partial(self._store_pair, stored, residual, scales, update, rescaling)
            return self._with_callable(self._preconditioner, store, residual, True)
        return self.ranks.join(
            ResidualTotals, self._store_pair, stored, residual, scales, update, rescaling, pairs=self._capacity
        )

    def _store_pair(
        self, stored: int, residual: Residual, scales: Scales, update: PairUpdate, rescaling: Rescaling
    ) -> ResidualTotals:
        S = self._S
        Y = self._Y
        row = residual.newest
        pairs = self._pairs if self._pairs.stored == stored else self._pairs._replace(stored=stored)
        kernels = self.kernels if rescaling.edges is None else self._by_part
        run = kernels.store_pair if self._preconditioner is None else kernels.only_store_pair
        rows = NewRows(S.rows[row], Y.rows[row])
        self.z, self.diagonal, S.rows[row], Y.rows[row], totals = run(
            self._accepted(), pairs, scales, update, rescaling, residual, rows
        )
        self._pairs = self._as_pairs(stored, row)
        return totals

    def pair(self, row: int) -> tuple[Array, Array]:
        return self._S.rows[row], self._Y.rows[row]

    def vacate_trial(self) -> None:
        Workspace.vacate_trial(self)
        self._holds_r = False

    def stored(self) -> dict[str, Array]:
        vectors = super().stored() | ({} if self.diagonal is None else {"diagonal": self.diagonal})
        for row in range(self._pairs.stored):
            vectors[f"s{row}"], vectors[f"y{row}"] = self.pair(row)
        return vectors

    def load(self, saved: Saved) -> None:
        super().load(saved)
        if self.diagonal is not None:
            self.diagonal = saved.fill("diagonal", self.diagonal)
        stored = sum(f"s{row}" in saved.names for row in range(self._capacity))
        for row in range(stored):
            for name, rows in (("s", self._S), ("y", self._Y)):
                rows.rows[row] = saved.fill(f"{name}{row}", rows.rows[row])
        self._pairs = self._as_pairs(stored, newest=0)

    def _joined(self, work: Callable[[*Arguments], PairTotals], *args: *Arguments) -> PairTotals:
        """Over the ranks, which must all expect as many sums."""
        return self.ranks.join(PairTotals, work, *args, pairs=self._capacity, parts=self._block_count)

    def _accepted(self) -> Move:
        """The step just accepted, whose ends have swapped their roles."""
        return Move(self.z, self.x, self.g_new, self.g)

    def _as_pairs(self, stored: int, newest: int) -> Pairs:
        S = self._S
        Y = self._Y
        return Pairs(S.all, Y.all, stored, S.rows[newest], Y.rows[newest], self.diagonal)

    def _measure(self, f: Array, move: Move, scales: Scales) -> PairTotals:
        totals = self._by_part.measure_pairs(f, move, self._pairs, scales, self._edges)
        if not self._parts_are_blocks:
            totals = totals._replace(part_qq=self._by_block(totals.part_qq), part_yy=self._by_block(totals.part_yy))
        return totals._replace(f=totals.f + totals.penalty) if totals.penalty else totals

    def _by_block(self, part_sums: Array) -> Array:
        """So that every rank's sums mean the same, whatever parts it holds."""
        return np.bincount(self._owners, part_sums, self._block_count)

    def _with_callable(
        self, preconditioner: Preconditioner, form: Callable[[], object], residual: Residual, is_new: bool
    ) -> ResidualTotals:
        """A callable C is applied after the pass that forms r, so the totals come from a second one."""

        def work() -> PreconditionedTotals:
            form()
            Cr = Cy = preconditioner.apply(self.z)
            if is_new:  # y.C y gives the scale gamma
                Cy = preconditioner.apply(self._newest_y_in_full())
            self.z, totals = self.kernels.adopt_residual(self.z, Cr, Cy, self._pairs, self._c_scale)
            preconditioner.release(Cr)
            return totals

        wr, yy, Yr, r_norm = self.ranks.join(PreconditionedTotals, work, pairs=self._capacity)
        self.is_definite = not (wr < 0 or (is_new and yy < 0))
        return ResidualTotals(Yr.item(residual.newest), ss=0.0, yy=yy, spread=math.inf, Yr=Yr, r_norm=r_norm)

    def _newest_y_in_full(self) -> Array:
        """In x's dtype, over the old gradient, which is no longer needed."""
        y = self._pairs.last_y
        backend = self.layout.backend
        if not backend.mutable:
            return backend.xp.astype(y, self.layout.real)
        self.g_new[...] = y
        return self.g_new

    def _measure_preconditioned(self, preconditioner: Preconditioner) -> Products:
        p = preconditioner.apply(self.g)
        return self.kernels.products(p, p)

    def _first_diagonal(self, weights: Array) -> Array:
        """The caller's preconditioner or 1, brought near 1."""
        layout = self.layout
        xp = self.layout.backend.xp
        scale = self._diagonal_scale
        if weights is None:
            return layout.full(scale, xp.float32)
        in_range = self.kernels.bound_to(Box(1 / DIAGONAL_RANGE, DIAGONAL_RANGE))
        return xp.astype(in_range.step_box(layout.full(0.0), weights, -scale, 1.0, self.z), xp.float32, copy=True)
