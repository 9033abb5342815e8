"""Names for what has no common static type across the array libraries."""

from typing import Any, TypeAlias

Array: TypeAlias = Any
DType: TypeAlias = Any
