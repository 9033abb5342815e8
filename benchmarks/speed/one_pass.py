"""Times the forms of one objective in `docs/objectives.md` on the CPU, or counts their launches on the software GPU."""

import re
import statistics
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..support import common

_PAGE = Path(__file__).parents[2] / "docs" / "objectives.md"


def documented(wanted: Callable[[str], bool]) -> dict[str, Any]:
    """What the page's first block of code defines, and the wanted ones among the rest."""
    first, *others = re.findall(r"^```python\n(.*?)^```", _PAGE.read_text(), re.DOTALL | re.MULTILINE)
    names: dict[str, Any] = {}
    exec("\n".join([first, *filter(wanted, others)]), names)
    return names


def cpu_times(n: int) -> None:
    names = documented(lambda block: "cupy" not in block and "print(" not in block)
    jax = names["jax"]
    torch = names["torch"]
    x, data, out = *np.random.default_rng(0).standard_normal((2, n)), np.empty(n)
    tensors = (torch.tensor(x), torch.tensor(data))
    jax_arrays = (jax.numpy.array(x), jax.numpy.array(data))
    forms: dict[str, Callable[[], Any]] = {
        "array API, on NumPy": lambda: names["robust"](x, data),
        "Numba": lambda: names["robust_numba"](x, out, data),
        "array API, on torch": lambda: names["robust"](*tensors),
        "torch.compile": lambda: names["robust_torch"](*tensors),
        "array API, on JAX": lambda: jax.block_until_ready(names["robust"](*jax_arrays)),
        "jax.jit": lambda: jax.block_until_ready(names["robust_jax"](*jax_arrays)),
    }
    rows = [
        (name, f"{1e3 * statistics.median([common.timed(form)[0] for _ in range(9)][2:]):.1f}")
        for name, form in forms.items()
    ]
    common.print_table(f"One evaluation, n = {n:,}, float64", ("form", "ms"), rows)


def launches() -> None:
    names = documented(lambda block: "cupy" in block)
    softgpu = import_module("softgpu")
    x, out, data = names["cupy"].ones((3, 1000))
    rows = []
    for name, args in (("robust", (x, data)), ("robust_cupy", (x, out, data))):
        names[name](*args)
        softgpu.reset()
        names[name](*args)
        rows.append((name, sum(softgpu.kernel_launches().values())))
    common.print_table("One evaluation on CuPy", ("form", "launches"), rows)


if __name__ == "__main__":
    quick = common.parser(__doc__).parse_args().quick
    if find_spec("softgpu"):
        launches()
    else:
        common.print_machine()
        cpu_times(10_000 if quick else 10_000_000)
