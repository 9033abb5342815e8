"""The CUDA source of one pass, specialised for its arguments. It needs neither CuPy nor a device."""

import re
from collections.abc import Iterable, Mapping
from importlib.resources import files
from typing import Any

from ..._records.totals import Norm, PartSums, RowSums, Sum, fields_of
from ..definition import Field, Kind, Pass
from ..interface import DIAGONAL_RANGE, LEAST_DIVISOR, OUTWARD
from ..pyramid.levels import MOST_CHANGE, WEIGHT_RANGE
from ..pyramid.waves import Column, Step

THREADS = 256
PYRAMID_BLOCKS = 2  # on a multiprocessor
PATCH_DEPTHS = 8, 4, 2, 1  # the cells that a thread of a pyramid takes at a time, by the number of grid axes
LARGEST_GROUP = 10  # of stored rows that a thread loads together: as many as its registers hold
# With no fused multiply-add, a step rounds as it does on the CPU. No kernel uses all the constants that it is given.
OPTIONS = ("--std=c++17", "--fmad=false", "--diag-suppress=177")
# What stands for a vector in one solve. A kernel finds that of `lower` in the constant `lower_is`.
ABSENT = "ABSENT"
SCALAR = "SCALAR"
VECTOR = "VECTOR"
NARROW = "NARROW"  # a vector in float32, where either dtype may stand
_CONSTANTS = {"OUTWARD": OUTWARD, "DIAGONAL_RANGE": DIAGONAL_RANGE, "LEAST_DIVISOR": LEAST_DIVISOR}
_TYPES = {
    Kind.VECTOR: "real*",
    Kind.NARROW: "float*",
    Kind.EITHER: "real*",
    Kind.ROWS: "float*",
    Kind.REAL: "real",
    Kind.INDEX: "index_t",
    Kind.COEFFICIENTS: "Coefficients",
    Kind.EDGES: "Edges",
    Kind.FACTORS: "Factors",
}


def blocks_per_multiprocessor(definition: Pass[..., Any]) -> int:
    """Three leave a thread 80 registers, and two leave it 128."""
    return 2 if definition.is_heavy else 3


def parameters(package: str, definition: Pass[..., Any], forms: Mapping[str, str]) -> list[Field]:
    """The fields that the kernel takes: those that its code names, and that are not absent.

    They follow n, the table of partial totals, and the `width` of the rows of S and Y.
    """
    code = re.sub(r"//.*", "", files(package).joinpath(f"{definition.name}.cu").read_text())
    named = set(re.findall(r"\w+", code))
    return [field for field in definition.fields if field.name in named and forms.get(field.name) != ABSENT]


def source(
    package: str, definition: Pass[..., Any], real: str, forms: Mapping[str, str], capacity: int, parts: int = 0
) -> str:
    """`forms` says what stands for each array, where that is not an array.

    `capacity` is the rows of S and Y, and `parts` the number that the variables are cut into.
    """
    declarations = ["index_t n", "double* partials", "index_t width"]
    for field in parameters(package, definition, forms):
        kind = {SCALAR: "real", NARROW: "float*"}.get(forms.get(field.name, VECTOR), _TYPES[field.kind])
        if field not in definition.writes:
            kind = f"const {kind}" + " __restrict__" * (definition.is_disjoint and kind.endswith("*"))
        declarations.append(f"{kind} {field.name}")
    code = _with_headers(files(package).joinpath(f"{definition.name}.cu").read_text())
    code = re.sub("^PASS", f"KERNEL cbbgpu_{definition.name}({', '.join(declarations)})", code, flags=re.MULTILINE)
    vectors = {field.name: forms.get(field.name, VECTOR) for field in definition.fields}
    totals = {
        name: [total for total in fields_of(definition.totals, kind) if total not in definition.parameters]
        for name, kind in (("Sum", Sum), ("RowSum", RowSums), ("PartSum", PartSums), ("Norm", Norm))
        if definition.totals
    }
    return _preamble(real, blocks_per_multiprocessor(definition), capacity, parts, vectors, totals) + code


def finish_source() -> str:
    """The second stage of every reduction."""
    return _preamble("float64", 3, 0, 0, {}, {}) + _with_headers('#include "finish.cu"')


def pyramid_source(axes: Iterable[int], steps: Iterable[Step] = Step) -> str:
    """For leaves with these numbers of grid axes. The model takes one step at a time."""
    lines = [
        f"enum class Step {{ {', '.join(step.name for step in Step)} }};",
        f"struct Column {{ enum {{ {', '.join(f'{column.name} = {column}' for column in Column)} }}; }};",
        f"constexpr int COMPILED_AXES = {sum(1 << count for count in axes)};",
        f"constexpr int COMPILED_STEPS = {sum(1 << step for step in steps)};",
        f"constexpr int DEPTHS = {sum(depth << 4 * place for place, depth in enumerate(PATCH_DEPTHS))};",
        f"constexpr float MOST_CHANGE = {MOST_CHANGE!r}f, WEIGHT_RANGE = {WEIGHT_RANGE!r}f;",
    ]
    code = _with_headers('#include "pyramid.cu"')
    return _preamble("float32", PYRAMID_BLOCKS, 0, 0, {}, {}) + "\n".join([*lines, code])


def _preamble(
    real: str, blocks: int, capacity: int, parts: int, forms: Mapping[str, str], totals: Mapping[str, list[str]]
) -> str:
    lines = [
        f"typedef {'float' if real == 'float32' else 'double'} real;",
        f"constexpr int THREADS = {THREADS}, BLOCKS = {blocks}, CAPACITY = {capacity}, PARTS = {parts};",
        f"constexpr int GROUPS = {-(-capacity // LARGEST_GROUP)};",
        *(f"constexpr float {name} = {value!r}f;" for name, value in _CONSTANTS.items()),
        f"enum Kind {{ {ABSENT}, {SCALAR}, {VECTOR}, {NARROW} }};",
        "enum class Absent { NONE };",
        *(f"constexpr Kind {name}_is = {form};" for name, form in forms.items()),
        *(f"constexpr Absent {name} = Absent::NONE;" for name, form in forms.items() if form == ABSENT),
        *(
            f"enum class {kind} {{ {', '.join([*totals.get(kind, []), 'COUNT'])} }};"
            for kind in ("Sum", "RowSum", "PartSum", "Norm")
        ),
    ]
    return "\n".join([*lines, ""])


def _with_headers(text: str) -> str:
    """Pasted in, so that CuPy's cache sees a change to any of them."""
    headers = files(__package__)
    return re.sub(r'#include "(.+)"', lambda match: _with_headers(headers.joinpath(match[1]).read_text()), text)
