"""The CUDA source of one pass, specialised for its arguments. It needs neither CuPy nor a device."""

import re
from collections.abc import Sequence
from importlib.resources import files

from ..interface import Pass

THREADS = 256
OPTIONS = ("--std=c++17", "--fmad=false")  # with no fused multiply-add, a step rounds as it does on the CPU
# What an argument may be. A kernel declares one that varies as `Given<name_is> name`.
ABSENT, SCALAR, VECTOR = "ABSENT", "SCALAR", "VECTOR"


def source(package: str, definition: Pass, real: str, kinds: Sequence[str]) -> str:
    """`kinds` has one entry for each of the pass's reads."""
    preamble = [
        f"typedef {'float' if real == 'float32' else 'double'} real;",
        f"constexpr int THREADS = {THREADS};",
        f"enum Kind {{ {ABSENT}, {SCALAR}, {VECTOR} }};",
        *(f"constexpr Kind {name}_is = {kind};" for name, kind in zip(definition.reads, kinds, strict=False)),
        f"enum class Sum {{ {', '.join([*definition.sums, 'COUNT'])} }};",
        f"enum class Norm {{ {', '.join([*definition.norms, 'COUNT'])} }};",
    ]
    return "\n".join([*preamble, _with_headers(files(package).joinpath(f"{definition.name}.cu").read_text())])


def _with_headers(text: str) -> str:
    """Pasted in, so that CuPy's cache sees a change to any of them."""
    headers = files(__package__)
    return re.sub(r'#include "(.+)"', lambda match: _with_headers(headers.joinpath(match[1]).read_text()), text)
