"""`Grid` as an operator: pyramids on some leaves of x, with weights that the steps teach."""

from collections.abc import Callable
from dataclasses import dataclass

from .._kernels import Kernels
from .._kernels.pyramid.levels import WEIGHT_RANGE, Edge, Plan, Pyramids
from .._solver.parts import Record
from .._types import Array
from .._vectors.layout import Layout
from .operator import Operator, Site, Source
from .survey import find_edges, find_unused

# After so many pairs it learns only from every third. That takes hardly more evaluations, and less time for each.
_EAGER = 15
_SELDOM = 3


@dataclass(slots=True, kw_only=True)
class Learning:
    edges: list[list[list[int]]] | None = None  # of each leaf's grid axes; None until they have been probed
    pairs: int = 0  # that it has been offered


class Multilevel(Operator):
    learns = True
    is_narrow = True

    def __init__(self, layout: Layout, kernels: Kernels, plan: Plan) -> None:
        backend = layout.backend
        self._layout = layout
        self._kernels = kernels
        self._plan = plan
        self.may_be_cut = all(len(leaf.axes) < 2 for leaf in plan.leaves)  # a step in the scale would be a seam
        self.state = Learning()
        self._weights = backend.xp.ones(plan.cells + 1, dtype=backend.xp.float32, device=backend.device)
        self._pyramids: Pyramids | None = None  # until the edges are known, it is the identity

    @staticmethod
    def float32_values(plan: Plan) -> int:
        """That it holds: all the levels, the weights, and the energies of s and of y."""
        return plan.size + 4 * plan.cells

    def room(self) -> Array:
        if self._pyramids is not None:
            return self._pyramids.room()
        backend = self._layout.backend
        return backend.empty(self._plan.size, backend.xp.float32) if backend.mutable else None

    def apply(self, vector: Array) -> Array:
        if self._pyramids is None:
            xp = self._layout.backend.xp
            return xp.astype(vector, xp.float32, copy=False)
        return self._pyramids.apply(vector, self._weights)

    def favour_smooth(self, factor: float) -> bool:
        """The weights then grow by this factor from the finest level to the coarsest, in equal ratios.

        So they would for a derivative of any order. Each channel starts from the mean of its own finest weights.
        """
        backend = self._layout.backend
        xp = backend.xp
        raised = []
        for levels in self._plan.pyramids:
            own = [self._plan.cells_of(xp, self._weights, level) for level in levels]
            finest = xp.mean(own[0], axis=tuple(range(1, own[0].ndim, 2)), keepdims=True)
            for depth, level_weights in enumerate(own):
                least = finest * min(factor, WEIGHT_RANGE) ** min(1, depth / max(1, len(levels) - 2))
                raised.append(xp.maximum(level_weights, xp.minimum(least, xp.full_like(least, WEIGHT_RANGE))))
        weights = backend.in_a_row([*raised, self._weights[-1:]])
        if backend.mutable:  # the fused pyramids are bound to this array
            self._weights[...] = weights
        else:
            self._weights = weights
        self.state.pairs = 0
        return True

    def survey(self, site: Site) -> bool:
        if self.state.edges is not None:
            return False
        unused = find_unused(self._layout, self._plan, site)
        self.state.edges = find_edges(self._layout, self._plan, site, unused)
        self.unused = unused
        self._build()
        return True

    def learn(self, s: Source, y: Source) -> bool:
        state = self.state
        state.pairs += 1
        if self._pyramids is None or (state.pairs > _EAGER and state.pairs % _SELDOM):
            return False
        self._weights = self._pyramids.learn(self._weights, s, y)
        return True

    @property
    def records(self) -> list[Record]:
        return [self.state]

    def stored(self) -> dict[str, Array]:
        return {"grid_weights": self._weights} | ({} if self.unused is None else {"grid_unused": self.unused})

    def load(self, fill: Callable[[str, Array], Array], names: list[str]) -> None:
        self._weights = fill("grid_weights", self._weights)
        if "grid_unused" in names:
            self.unused = fill("grid_unused", self._layout.full(0.0, self._weights.dtype))
        if self.state.edges is not None:
            self._build()

    def _build(self) -> None:
        assert self.state.edges is not None
        leaves = [
            leaf._replace(edges=tuple((Edge(first), Edge(last)) for first, last in edges))
            for leaf, edges in zip(self._plan.leaves, self.state.edges, strict=True)
        ]
        plan = self._plan._replace(leaves=tuple(leaves))
        if leaves:  # a rank may hold nothing
            self._pyramids = self._kernels.pyramids(self._layout.backend, plan, self._weights)
