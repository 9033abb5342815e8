"""Python time per evaluation on the CuPy path, with the launches stubbed out, beside that of the first release.

A GPU waits for this time at every evaluation. It runs on a GPU or on the software device, in a git clone.
"""

import io
import itertools
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

BASELINE = "85ab19c"
_CASES = {"ACBB, in place": ("acbb", "inplace"), "ACBB, jac=True": ("acbb", True)}
_SIZE, _WARM_UP, _EVALUATIONS = 4096, 4, 2000


class _Stubbed:
    """A kernel that is launched only during the warm-up. The totals of the last launch then stay where they are."""

    is_live = True

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    @property
    def kernel(self) -> "_Stubbed":
        return _Stubbed(self._kernel.kernel)

    def __call__(self, *args: Any) -> None:
        if self.is_live:
            self._kernel(*args)


def _microseconds(method: str, jac: Any) -> float:
    """The objective only hands over a gradient, so nearly all of the time between its calls is the solver's."""
    import cupy

    import cbbgpu

    weights, count, gaps, left = cupy.linspace(1, 2, _SIZE), itertools.count(), [], [0.0]

    def fun(x: Any, out: Any = None) -> Any:
        gaps.append(time.perf_counter() - left[0])
        calls = next(count)
        _Stubbed.is_live = calls < _WARM_UP
        g = cupy.empty(_SIZE) if out is None else out
        if _Stubbed.is_live:
            cupy.multiply(weights, x, out=g)
        left[0] = time.perf_counter()
        return (-1e6 * calls, g) if out is None else -1e6 * calls

    _Stubbed.is_live = True
    result = cbbgpu.minimize(fun, cupy.ones(_SIZE), jac=jac, method=method, maxfun=_EVALUATIONS)
    assert result.nit > 0.9 * _EVALUATIONS, result
    return 1e6 * statistics.median(gaps[2 * _WARM_UP :])


def _measure_here() -> None:
    import cupy

    class Module(cupy.RawModule):  # type: ignore[misc]
        def get_function(self, name: str) -> Any:
            return _Stubbed(super().get_function(name))

    cupy.RawModule = Module
    print(json.dumps({name: min(_microseconds(*case) for _ in range(3)) for name, case in _CASES.items()}))


def _measure(root: Path) -> dict[str, float]:
    path = os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")]))
    return json.loads(
        subprocess.check_output([sys.executable, __file__, "--here"], env=os.environ | {"PYTHONPATH": path})
    )


def main() -> None:
    from . import common

    quick, root = common.parser(__doc__).parse_args().quick, Path(__file__).parents[1]
    common.print_machine()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", BASELINE, "cbbgpu"], cwd=root, capture_output=True)
        trees = {"now": root}
        if archive.returncode == 0:  # a shallow clone lacks it
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
            trees[BASELINE] = Path(folder)
        rounds = [[_measure(tree) for tree in trees.values()] for _ in range(1 if quick else 3)]
    rows = []
    for name in _CASES:
        times = [statistics.median(each[index][name] for each in rounds) for index in range(len(trees))]
        rows.append((name, *(f"{value:.1f}" for value in times), f"{times[0] / times[-1]:.2f}"))
    common.print_table("Microseconds per evaluation", ("solver", *trees, "ratio"), rows)


if __name__ == "__main__":
    _measure_here() if sys.argv[1:] == ["--here"] else main()
