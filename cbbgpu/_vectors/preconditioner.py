"""A callable preconditioner, applied to the solver's flat vectors."""

import math
from collections.abc import Callable
from typing import Any

from .._types import Array
from .layout import Keeper, Layout


def as_matvec(layout: Layout, name: str, operator: Any) -> Callable[[Array], Array]:
    """An object with `matvec`, such as SciPy's or PyLops's operators, as a function on arrays of x's shape."""
    count = math.prod(layout.shape)
    reshape = layout.backend.reshape
    if layout.nest is not None:
        raise TypeError(f"{name} has matvec, which needs x0 to be one array; for a nest, pass a callable on nests")
    if tuple(getattr(operator, "shape", (count, count))) != (count, count):
        raise ValueError(f"{name} has shape {tuple(operator.shape)}, but {count} variables need ({count}, {count})")

    def product(v: Array) -> Array:
        result = operator.matvec(reshape(v, (count,)))
        return reshape(result, layout.shape) if layout.backend.holds(result) else result

    return product


class Preconditioner:
    def __init__(self, layout: Layout, operator: Callable[[Array], Array]) -> None:
        self._layout = layout
        self._operator = operator
        self._keeper = Keeper(layout)

    def apply(self, vector: Array) -> Array:
        """C times the vector, in memory that stays ours until it is released."""
        return self._keeper.keep(self._call(vector))

    def release(self, product: Array) -> None:
        self._keeper.release(product)

    def _call(self, vector: Array) -> Array:
        layout = self._layout
        xp = self._layout.backend.xp
        # Host solvers such as cho_solve raise on NaN. The trial is rejected whatever C returns.
        if layout.backend.on_host and not xp.all(xp.isfinite(vector)):
            vector = xp.zeros_like(vector)
        return layout.flatten(layout.lend(self._operator, vector), "the result of precondition")
