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
from .._solver.methods.lbfgs import NewPair
from .._solver.point import Start
from .._solver.precision import precision_of
from .._types import Array
from .._vectors.bounds import BoxFacts
from .._vectors.layout import Layout
from .._vectors.penalty import USE_BB
from .blocks import find_blocks
from .rows import Rows
from .workspace import Needs, Problem, Saved, Workspace

_NO_RESCALING = Rescaling()
_RESIDUAL = "residual"  # the name under which the metric keeps M r, for further trials


class PairWorkspace(Workspace):
    """Its vectors:

    x, g, z, g_new      the point and the trial point, with their gradients. Between two trials, z holds r
    S, Y                a float32 row for each pair
    diagonal            D in float32, if it is learnt or given as an array
    two more            what an operator makes of r and of y, unless it has memory of its own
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
        self.adopted = PreconditionedTotals(0.0, 0.0, 0.0, 0.0, None, 0.0)
        self._diagonal_scale = 1.0
        self._S = Rows(layout, method.pairs)
        self._Y = Rows(layout, method.pairs)
        if method.diagonal or facts.has_weights:
            self._diagonal_scale = self._precision.scale_to_one(
                math.sqrt(facts.least_weight) * math.sqrt(facts.most_weight)
            )
            self.metric.take_diagonal(self._first_diagonal(problem.box.weights), rescales=method.diagonal)
            self.traits = self.metric.traits
        self._pairs = self._as_pairs(stored=0, newest=0)
        self._holds_r = False
        self.blocks: Blocks | None = None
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
        more = narrow * needs.method.diagonal + 2 * (needs.preconditioner.function is not None)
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
        state = self.metric.state
        if finite and state.scale is None and not self.metric.keeps_energy:
            q_scale = self._precision.scale_to_one(at.grad_norm)
            p_norm = self.ranks.join(Products, self._measure_operator, q_scale).u_norm
            finite = math.isfinite(p_norm)
            state.scale = self._precision.scale_to_one(p_norm) if finite and p_norm else None
        self._c_scale = c_scale = self._diagonal_scale * (state.scale or 1.0)
        gg = self.ranks.join(Products, self.kernels.products, self.g, self.g).uu
        return Start(at.f, at.grad_norm, finite, squared_norm=gg, c_scale=c_scale)

    def measure_trial(self, f: Array) -> Start:
        move = Move(self.z, self.z, self.g_new, self.g_new)
        at = self._joined(self._measure, f, move, Scales(1.0, 1.0))
        gg = self.ranks.join(Products, self.kernels.products, self.g_new, self.g_new).uu
        return Start(at.f, at.grad_norm, math.isfinite(at.f + at.grad_norm), squared_norm=gg, c_scale=self._c_scale)

    def rescale(self, factor: float) -> None:
        def work() -> None:
            self.metric.diagonal = self.kernels.rescale(self.x, self.z, self.metric.diagonal, factor, 1 / factor)

        self.ranks.together(work)
        self._pairs = self._as_pairs(stored=0, newest=0)

    def try_step(self, residual: Residual, b: Coefficients, step: float, share: float, x_scale: float) -> PairTotals:
        return self._joined(self._try_step, residual, b, step, share, x_scale)

    def _try_step(self, residual: Residual, b: Coefficients, step: float, share: float, x_scale: float) -> PairTotals:
        kernels = self.kernels
        if not self._holds_r:  # a trial has taken its place, or a checkpoint has been loaded
            self._pairs = self._as_pairs(self._pairs.stored, residual.newest)
            self.z, _ = kernels.only_residual(self.x, self.g, self._pairs, residual, self.z)
            if not self.traits.is_diagonal:
                self._adopt(self.metric.kept(_RESIDUAL), has_new_y=False, wants_totals=False)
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
        if not self.traits.is_diagonal:
            return self._with_operator(lambda: self._form_residual(residual), residual, None)
        return self.ranks.join(ResidualTotals, self._form_residual, residual, pairs=self._capacity)

    def _form_residual(self, residual: Residual) -> ResidualTotals:
        run = self.kernels.residual if self.traits.is_diagonal else self.kernels.only_residual
        self.z, totals = run(self.x, self.g, self._pairs, residual, self.z)
        return totals

    def find_blocks(self, shows_units: bool) -> Blocks:
        move = self._accepted() if shows_units and self.metric.may_be_cut else None
        return find_blocks(self.layout, self.ranks, self.kernels.box, move)

    def use_blocks(self, blocks: Blocks | None) -> None:
        if blocks is self.blocks:
            return
        self.blocks = blocks
        edges, owners, sizes, *_ = blocks or Blocks([], [], [])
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
        self, stored: int, residual: Residual, scales: Scales, pair: NewPair, factors: list[float] | None
    ) -> ResidualTotals:
        self._holds_r = True
        rescaling = _NO_RESCALING
        if factors is not None and self._edges is not None:
            rescaling = Rescaling(self._edges, np.array(factors, np.float32)[self._owners])
        update = pair.update
        if not self.traits.is_diagonal:
            store = partial(self._store_pair, stored, residual, scales, update, rescaling)
            return self._with_operator(store, residual, pair)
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
        run = kernels.store_pair if self.traits.is_diagonal else kernels.only_store_pair
        rows = NewRows(S.rows[row], Y.rows[row])
        self.z, self.metric.diagonal, S.rows[row], Y.rows[row], totals = run(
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
        vectors = super().stored() | ({} if self.metric.diagonal is None else {"diagonal": self.metric.diagonal})
        for row in range(self._pairs.stored):
            vectors[f"s{row}"], vectors[f"y{row}"] = self.pair(row)
        return vectors

    def load(self, saved: Saved) -> None:
        super().load(saved)
        if self.metric.diagonal is not None and (self.traits.is_diagonal or "diagonal" in saved.names):
            self.metric.diagonal = saved.fill("diagonal", self.metric.diagonal)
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
        return Pairs(S.all, Y.all, stored, S.rows[newest], Y.rows[newest], self.metric.diagonal)

    def _measure(self, f: Array, move: Move, scales: Scales) -> PairTotals:
        totals = self._by_part.measure_pairs(f, move, self._pairs, scales, self._edges)
        if not self._parts_are_blocks:
            totals = totals._replace(part_qq=self._by_block(totals.part_qq), part_yy=self._by_block(totals.part_yy))
        return totals._replace(f=totals.f + totals.penalty) if totals.penalty else totals

    def _by_block(self, part_sums: Array) -> Array:
        """So that every rank's sums mean the same, whatever parts it holds."""
        return np.bincount(self._owners, part_sums, self._block_count)

    def _with_operator(self, form: Callable[[], object], residual: Residual, pair: NewPair | None) -> ResidualTotals:
        """An operator is applied after the pass that forms r, so the totals come from a second one."""

        def work() -> PreconditionedTotals:
            form()
            if pair and self.traits.learns:
                s, y = self.pair(residual.newest)
                self.metric.learn(self.x, self.g, (s, None), (y, None), pair.sy, pair.yy)
            return self._adopt(None, has_new_y=pair is not None, wants_totals=True)

        adopted = self.ranks.join(PreconditionedTotals, work, pairs=self._capacity)
        self.adopted = adopted if pair else adopted._replace(yy=0.0)
        _, ss, yy, spread, Yr, r_norm = adopted
        return ResidualTotals(Yr.item(residual.newest), ss, yy, spread, Yr, r_norm)

    def _adopt(self, Cr: Array, has_new_y: bool, wants_totals: bool) -> PreconditionedTotals:
        """Turns the r in z from D w into C w. The old gradient is no longer needed, and lends its memory."""
        metric = self.metric
        spare = self.g_new if self.layout.backend.mutable else None
        Cy = None
        if has_new_y and not metric.keeps_energy:  # y.C y gives the scale gamma
            Cy = metric.inner_of_all(self.x, self._pairs.last_y, spare)
        if Cr is None:
            Cr = metric.inner(self.x, self.g, self.z, 1.0, True, spare)
            metric.keep(_RESIDUAL, Cr)
        kernels = self.kernels.for_form((Cy is None, metric.unused is None))
        adopt = kernels.adopt_residual if wants_totals else kernels.only_adopt_residual
        self.z, totals = adopt(self.z, self.g, metric.unused, Cr, Cy, self._pairs, metric.state.scale or 1.0)
        return totals

    def _measure_operator(self, q_scale: float) -> Products:
        p = self.metric.inner(self.x, self.g, self.g, q_scale, False, None)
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
