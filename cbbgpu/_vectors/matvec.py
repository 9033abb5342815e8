"""Linear operators of other libraries, as functions."""

import math
from collections.abc import Callable
from typing import Any

from .._types import Array
from .layout import Layout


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
