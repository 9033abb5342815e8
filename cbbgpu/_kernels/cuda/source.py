"""The CUDA source of one pass, specialised for its arguments. It needs neither CuPy nor a device."""

import re
from collections.abc import Sequence
from importlib.resources import files

from ..interface import DIAGONAL_RANGE, LEAST_DIVISOR, OUTWARD, Pass

THREADS = 256
# With no fused multiply-add, a step rounds as it does on the CPU. No kernel uses all the constants that it is given.
OPTIONS = ("--std=c++17", "--fmad=false", "--diag-suppress=177")
# What an argument may be. A kernel declares one that varies as `Given<name_is> name`.
ABSENT, SCALAR, VECTOR = "ABSENT", "SCALAR", "VECTOR"
_CONSTANTS = {"OUTWARD": OUTWARD, "DIAGONAL_RANGE": DIAGONAL_RANGE, "LEAST_DIVISOR": LEAST_DIVISOR}


def blocks_per_multiprocessor(definition: Pass) -> int:
    """Three leave a thread 80 registers, and two leave it 128."""
    return 2 if definition.is_heavy else 3


def source(package: str, definition: Pass, real: str, kinds: Sequence[str], capacity: int) -> str:
    """`kinds` has one entry for each of the pass's reads, and `capacity` is the rows of S or Y."""
    blocks = blocks_per_multiprocessor(definition)
    preamble = [
        f"typedef {'float' if real == 'float32' else 'double'} real;",
        f"constexpr int THREADS = {THREADS}, BLOCKS = {blocks}, CAPACITY = {capacity};",
        *(f"constexpr float {name} = {value!r}f;" for name, value in _CONSTANTS.items()),
        f"enum Kind {{ {ABSENT}, {SCALAR}, {VECTOR} }};",
        *(f"constexpr Kind {name}_is = {kind};" for name, kind in zip(definition.reads, kinds, strict=False)),
        *(
            f"enum class {kind} {{ {', '.join([*names, 'COUNT'])} }};"
            for kind, names in (("Sum", definition.sums), ("RowSum", definition.row_sums), ("Norm", definition.norms))
        ),
    ]
    return "\n".join([*preamble, _with_headers(files(package).joinpath(f"{definition.name}.cu").read_text())])


def _with_headers(text: str) -> str:
    """Pasted in, so that CuPy's cache sees a change to any of them."""
    headers = files(__package__)
    return re.sub(r'#include "(.+)"', lambda match: _with_headers(headers.joinpath(match[1]).read_text()), text)
