"""Seconds for nvcc to compile the slowest CUDA kernel, by the number of pairs. It needs no GPU."""

import tempfile
from functools import partial
from pathlib import Path

from ..support import common
from .forms import BatchForm, all_forms, compile_forms

_B200 = 100


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    rows = []
    for pairs in (256,) if quick else (1, 10, 16, 100, 256):
        # An L1 penalty makes the longest code.
        forms = [form for form in all_forms([pairs]) if form.title.endswith(("pair, L1", "pairs, L1"))]
        forms += [] if quick else [BatchForm(57, pairs)]
        with tempfile.TemporaryDirectory() as folder:
            times = [
                (common.timed(partial(compile_forms, [form], real, _B200, Path(folder)))[0], form.name, real)
                for form in forms
                for real in ("float32", "float64")[quick:]
            ]
        seconds, name, real = max(times)
        rows.append((pairs, f"{name}, {real}", f"{seconds:.1f}"))
    common.print_table("Compilation for a B200", ("pairs", "the slowest kernel", "seconds"), rows)


if __name__ == "__main__":
    main()
