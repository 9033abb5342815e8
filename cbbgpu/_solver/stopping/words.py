"""All that `criteria.py` and a batch's rule are written in, besides operators.

They work on floats and on arrays. Each kernel set of a batch gives the first three its own meaning.
"""

import math
from typing import Annotated, Any, TypeAlias

from array_api_compat import array_namespace

from ..._types import Array

# A scalar, or in a batch an array with a value for each row.
Real: TypeAlias = Annotated[Array, "real"]
Flag: TypeAlias = Annotated[Array, "bool"]


def _namespace(value: Array) -> Any:
    return getattr(value, "namespace", None) or array_namespace(value)


def where(condition: Array, yes: Array, no: Array) -> Array:
    """With arrays, at least one of the two values must be one, or the library would choose the dtype."""
    if isinstance(condition, bool):
        return yes if condition else no
    return _namespace(condition).where(condition, yes, no)


def sqrt(value: Array) -> Array:
    return math.sqrt(value) if isinstance(value, float) else _namespace(value).sqrt(value)


def maybe(condition: Array) -> bool:
    """Guards code that changes nothing where the condition is false. Only a set that takes one row can skip it."""
    return True


def larger(a: Array, b: Array) -> Array:
    """b if either is NaN."""
    return where(a > b, a, b)


def smaller(a: Array, b: Array) -> Array:
    """b if either is NaN."""
    return where(a < b, a, b)


def is_finite(value: Array) -> Array:
    return abs(value) < math.inf
