"""A callable preconditioner, applied to the solver's flat vectors."""

from collections.abc import Callable

from .._types import Array
from .layout import Keeper, Layout


class Preconditioner:
    def __init__(self, layout: Layout, operator: Callable[[Array], Array]) -> None:
        self._layout, self._operator, self._keeper = layout, operator, Keeper(layout)

    def apply(self, vector: Array) -> Array:
        """C times the vector, in memory that stays ours until it is released."""
        return self._keeper.keep(self._call(vector))

    def release(self, product: Array) -> None:
        self._keeper.release(product)

    def _call(self, vector: Array) -> Array:
        layout, xp = self._layout, self._layout.backend.xp
        # Host solvers such as cho_solve raise on NaN. The trial is rejected whatever C returns.
        if layout.backend.on_host and not xp.all(xp.isfinite(vector)):
            vector = xp.zeros_like(vector)
        return layout.flatten(layout.lend(self._operator, vector), "the result of precondition")
