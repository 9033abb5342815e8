"""Python time per evaluation on the CuPy path, with the launches stubbed out, beside that of the first release.

A GPU waits for this time at every evaluation. It runs on a GPU or on the software device, in a git clone.
"""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

BASELINE = "85ab19c"
_CASES = {"ACBB, in place": ("acbb", "inplace"), "ACBB, jac=True": ("acbb", True)}
_SIZE, _EVALUATIONS = 512, 300


class _Tape:
    """A real solve records the totals that come home. Later solves launch nothing, and are played the same totals."""

    recording: list[list[float]] | None = None
    playing: Iterator[list[float]] = iter(())


class _Totals(np.ndarray[Any, Any]):
    def tolist(self) -> Any:
        if _Tape.recording is None:
            return next(_Tape.playing).copy()
        _Tape.recording.append(super().tolist())
        return super().tolist()


class _Kernel:
    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    @property
    def kernel(self) -> "_Kernel":
        return _Kernel(self._kernel.kernel)

    def __call__(self, *args: Any) -> None:
        if _Tape.recording is not None:
            self._kernel(*args)


def _microseconds(method: str, jac: Any) -> float:
    """The median time from one evaluation to the next, in the fastest of some replays. f stays on the device."""
    import cupy

    import cbbgpu

    weights, f, gaps, left = cupy.linspace(1, 1e5, _SIZE), cupy.zeros(()), [], [0.0]

    def fun(x: Any, out: Any = None) -> Any:
        gaps.append(time.perf_counter() - left[0])
        g = cupy.empty(_SIZE) if out is None else out
        if _Tape.recording is not None:
            f[...] = (cupy.multiply(weights, x, out=g) * x).sum() / 2
        left[0] = time.perf_counter()
        return (f, g) if out is None else f

    def solve() -> float:
        gaps.clear()
        assert cbbgpu.minimize(fun, cupy.ones(_SIZE), jac=jac, method=method, maxfun=_EVALUATIONS).nit > 100
        return 1e6 * statistics.median(gaps)

    for _ in range(2):  # the first may also test the device
        _Tape.recording = []
        solve()
    tape, _Tape.recording, times = _Tape.recording or [], None, []
    for _ in range(15):
        _Tape.playing = iter(tape)
        times.append(solve())
    return min(times)


def _measure_here() -> None:
    import cupy
    import cupyx

    class Module(cupy.RawModule):  # type: ignore[misc]
        def get_function(self, name: str) -> Any:
            return _Kernel(super().get_function(name))

    cupy.RawModule, pinned = Module, cupyx.empty_pinned
    cupyx.empty_pinned = lambda *args: pinned(*args).view(_Totals)
    print(json.dumps({name: _microseconds(*case) for name, case in _CASES.items()}))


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
