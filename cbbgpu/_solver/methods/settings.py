"""What the settings of every method have in common."""

from dataclasses import dataclass, fields
from typing import ClassVar, Generic, TypeVar

from ... import _checks
from ..parts import Common, Parts
from ..point import Start

Vectors = TypeVar("Vectors", contravariant=True)


@dataclass(frozen=True, kw_only=True)
class Method(Generic[Vectors]):
    """Generic in what it asks of a workspace. `_workspaces/families.py` finds it one by its class."""

    name: ClassVar[str]
    _on_a_budget: ClassVar[str] = ' method="lbfgs" usually needs fewer evaluations, and more memory.'
    _fractions: ClassVar[tuple[str, ...]] = ()  # fields that lie between 0 and 1; any other number is positive

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool:
                _checks.flag(field.name, value)
                value = bool(value)
            elif field.type is int:
                value = _checks.whole(field.name, value, 1)
            elif field.name in self._fractions:
                value = _checks.between(field.name, value, 0, 1)
            else:
                value = _checks.between(field.name, value, 0)
            object.__setattr__(self, field.name, value)

    def _build(self, vectors: Vectors, common: Common, start: Start, first_step: float | None) -> Parts:
        """`start` is what its workspace measured at x0, and `first_step` the caller's first alpha."""
        raise NotImplementedError
