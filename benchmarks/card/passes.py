"""The passes that are timed, the bytes that each must move, and arguments for them."""

from typing import Any

import cupy
import numpy as np

from cbbgpu._kernels.cuda.source import ABSENT, NARROW, SCALAR, VECTOR
from cbbgpu._kernels.definition import PART_KINDS, Field, Kind
from cbbgpu._types import Array

from ..cuda_model.forms import OPTIONAL, Form

# By the form's title: the vectors that it reads or writes in x's dtype, and those in float32.
MOVED = {
    "step": (3, 0),
    "measure": (2, 0),
    "products": (2, 0),
    "measure_scaled": (4, 0),
    "measure_prox": (4, 0),
    "step_box, scalar bounds": (3, 0),
    "measure_box, scalar bounds": (3, 0),
    "step_box, array bounds": (5, 0),
    "measure_box, array bounds": (5, 0),
    "step_l1, L1": (3, 0),
    "measure_l1, L1": (4, 0),
    "step_conjugate": (5, 0),
    "measure_line": (3, 0),
    "sizes, diagonal": (3, 1),
    "aim, diagonal": (5, 1),
    "rescale": (2, 2),
    "step_pairs, 1 pair": (3, 1),
    "measure_pairs, 1 pair": (4, 3),
    "store_pair, 1 pair": (5, 6),
    "step_pairs, 10 pairs": (3, 10),
    "measure_pairs, 10 pairs": (4, 12),
    "store_pair, 10 pairs": (5, 14),
    "residual, 10 pairs": (2, 11),
    "adopt_residual, 10 pairs": (2, 13),
    "gate": (1, 2),
    "gate, scalar bounds": (3, 2),
    "sizes_along": (2, 1),
    "aim_along": (3, 1),
}
MAIN = ("step", "measure", "step_box", "measure_box", "step_pairs", "measure_pairs", "store_pair")
_BOX = {"lower": -4.0, "upper": 4.0}
_ROWS = 10


class Arguments:
    """Vectors by name, each filled with a value of its own. All the passes share them."""

    def __init__(self, size: int, real: str) -> None:
        self.size = size - size % 4  # as the rows of S and Y must be whole packs
        self.real = real
        self._vectors: dict[str, Array] = {}
        self._rows = {name: cupy.full((_ROWS, self.size), 0.25, np.float32) for name in "SY"}

    def vector(self, name: str, dtype: str | None = None) -> Array:
        if name not in self._vectors:
            value = _BOX.get(name, 1 + len(self._vectors) / 16)
            self._vectors[name] = cupy.full(self.size, value, dtype or self.real)
        return self._vectors[name]

    def bytes_moved(self, form: Form) -> int:
        wide, narrow = MOVED[form.title]
        return self.size * (wide * np.dtype(self.real).itemsize + narrow * 4)

    def of(self, form: Form) -> list[Any]:
        hints = form.definition.parameters.values()
        blank = [hint._make(hint._fields) if hasattr(hint, "_fields") else 0.0 for hint in hints]
        return form.definition.replaced(blank, lambda field, _: self._value(form, field))

    def _value(self, form: Form, field: Field) -> Any:
        name = field.name
        given = (form.kinds or {}).get(name, ABSENT if name in OPTIONAL else VECTOR)
        if given == ABSENT or field.kind in PART_KINDS:
            return None
        if given == SCALAR or field.kind is Kind.REAL:
            return _BOX.get(name, 0.5)
        newest = int(form.name == "store_pair" and form.capacity > 1)  # the row that is written, or else the last one
        if name.startswith(("last_", "new_")):
            return self._rows[name[-1].upper()][newest if name.startswith("new_") else 0]
        match field.kind:
            case Kind.ROWS:
                return self._rows[name][: form.capacity]
            case Kind.COEFFICIENTS:
                return np.full(form.capacity, 0.01, np.float32)
            case Kind.INDEX:
                return {"stored": form.capacity, "newest": newest}.get(name, 0)
        is_narrow = given == NARROW or field.kind is Kind.NARROW
        return self.vector(f"narrow {name}", "float32") if is_narrow else self.vector(name)
