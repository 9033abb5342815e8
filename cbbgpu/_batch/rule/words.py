"""All that the rule is written in, besides operators. Each kernel set gives the first three its own meaning."""

import math
from typing import Any

from array_api_compat import array_namespace

from ..._types import Array


def _namespace(value: Array) -> Any:
    return getattr(value, "namespace", None) or array_namespace(value)


def where(condition: Array, yes: Array, no: Array) -> Array:
    """At least one of the two values must be an array, or the library would choose the dtype."""
    return _namespace(condition).where(condition, yes, no)


def sqrt(value: Array) -> Array:
    return _namespace(value).sqrt(value)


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
