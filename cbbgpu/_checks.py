"""Checks of scalar arguments. Each returns a plain Python value or names the argument and what is allowed."""

import math
from collections.abc import Collection
from typing import Any


def _as_float(name: str, value: Any, allowed: str) -> float:
    if not isinstance(value, bool | str | bytes | complex):
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
    raise TypeError(f"{name} must be {allowed}; got {value!r}")


def at_least(name: str, value: Any, lowest: float) -> float:
    allowed = f"a number >= {lowest:g}"
    number = _as_float(name, value, allowed)
    if not number >= lowest:
        raise ValueError(f"{name} must be {allowed}; got {value!r}")
    return number


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    allowed = f"a finite number > {low:g}" if high == math.inf else f"a number strictly between {low:g} and {high:g}"
    number = _as_float(name, value, allowed)
    if not low < number < high:
        raise ValueError(f"{name} must be {allowed}; got {value!r}")
    return number


def whole(name: str, value: Any, lowest: int) -> int:
    """Also takes floats such as 1e6."""
    allowed = f"a whole number >= {lowest}"
    number = _as_float(name, value, allowed)
    if not (number >= lowest and number.is_integer()):
        raise ValueError(f"{name} must be {allowed}; got {value!r}")
    return int(number)


def one_of(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value.lower()


def flag(name: str, value: Any) -> None:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise TypeError(f"{name} must be True or False; got {value!r}")


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable; got {type(value).__name__}")
