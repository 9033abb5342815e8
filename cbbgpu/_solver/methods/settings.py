"""What the settings of every method have in common."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from ... import _checks
from ..parts import Common, Direction, Search


@dataclass(frozen=True, kw_only=True)
class Method:
    name: ClassVar[str]
    _vectors: ClassVar[str]  # the workspace that it needs, in `_vectors/families.py`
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

    def _build(self, common: Common, vectors: Any, start: Any, first_step: float | None) -> tuple[Direction, Search]:
        """`start` is what its workspace measured at x0, and `first_step` the caller's first alpha."""
        raise NotImplementedError
