"""The settings of each method. `docs/reference.md` maps the fields to the paper's symbols."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from .. import _checks

_FRACTIONS = {"decrease", "shrink_min", "shrink_max", "cosine", "threshold"}


@dataclass(frozen=True, kw_only=True)
class Method:
    """What every method sets: the range of the step, and the non-monotone backtracking."""

    name: ClassVar[str]

    min_step: float = 1e-30
    max_step: float = 1e30
    memory: int = 8
    decrease: float = 1e-4
    shrink_min: float = 0.1
    shrink_max: float = 0.9

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is int:
                value = _checks.whole(field.name, value, 1)
            elif field.name in _FRACTIONS:
                value = _checks.between(field.name, value, 0, 1)
            else:
                value = _checks.between(field.name, value, 0)
            object.__setattr__(self, field.name, value)
        for low, high in (("min_step", "max_step"), ("shrink_min", "shrink_max")):
            if getattr(self, low) > getattr(self, high):
                raise ValueError(f"{low} must not exceed {high}; got {getattr(self, low)} and {getattr(self, high)}")


@dataclass(frozen=True, kw_only=True)
class AdaptiveSearch(Method):
    """A method whose search uses Dai and Zhang's adaptive reference value."""

    patience: int = 3
    streak: int = 40


@dataclass(frozen=True, kw_only=True)
class ACBB(AdaptiveSearch):
    """Adaptive cyclic Barzilai-Borwein: a step is reused up to `max_cycle` times, while it seems to suit."""

    name = "acbb"

    max_cycle: int = 4
    cosine: float = 0.975
    c1: float = 0.1
    c2: float = 0.1


@dataclass(frozen=True, kw_only=True)
class CBB(AdaptiveSearch):
    """Cyclic Barzilai-Borwein: each step is used for `cycle` iterations."""

    name = "cbb"

    cycle: int = 4


@dataclass(frozen=True, kw_only=True)
class BB(AdaptiveSearch):
    """Barzilai-Borwein: a new step at every iteration."""

    name = "bb"


@dataclass(frozen=True, kw_only=True)
class SPG(Method):
    """SPG2 of Birgin, Martinez and Raydan: BB steps, searched against the largest of the last `memory` values."""

    name = "spg"

    memory: int = 10


@dataclass(frozen=True, kw_only=True)
class ABBmin(AdaptiveSearch):
    """The long BB step, or the least of the last `window` short ones when short / long is under a moving threshold."""

    name = "abbmin"

    window: int = 5
    threshold: float = 0.5


METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (ACBB, CBB, BB, SPG, ABBmin)}


def choose_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    return METHODS[_checks.one_of("method, unless a settings object such as cbbgpu.ACBB(),", method, METHODS)]()
