"""Own time per evaluation where Python sets it.

On the CuPy path the launches are stubbed out: a GPU waits for what is left, at every evaluation. Those rows need a GPU
or the software device.
"""

import importlib
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.optimize

import cbbgpu
from cbbgpu._backends import BackendUnavailable, choose_backend
from cbbgpu._types import Array

from ..support import common
from ..support.baseline import add_baseline, checked_out

Solve = Callable[[], float]  # returns the median seconds from one evaluation to the next
_EVALUATIONS = 100


class _Gaps:
    """Wraps an objective, and notes the time between its calls."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self._fun = fun
        self._left = time.perf_counter()
        self._gaps = list[float]()

    def __call__(self, *args: Any) -> Any:
        self._gaps.append(time.perf_counter() - self._left)
        outcome = self._fun(*args)
        self._left = time.perf_counter()
        return outcome

    def median(self) -> float:
        return statistics.median(self._gaps[len(self._gaps) // 3 :])  # by then L-BFGS has all its pairs

    def mean_with_set_up(self) -> float:
        return (sum(self._gaps) + time.perf_counter() - self._left) / len(self._gaps)


def on_cpu(package: ModuleType, n: int, evaluations: int, with_set_up: bool = False, **options: Any) -> Solve:
    weights = np.geomspace(1, 1e5, n)
    np.random.default_rng(0).shuffle(weights)  # in order, L-BFGS would learn 100 of them and end within 30 evaluations
    g = np.empty(n)

    def fun(x: Array, out: Array = None) -> Any:
        f = np.einsum("i,i", np.multiply(weights, x, out=g if out is None else out), x) / 2
        return (f, g.copy()) if out is None else f

    def solve() -> float:
        gaps = _Gaps(fun)
        if "options" in options:
            scipy.optimize.minimize(
                gaps, np.ones(n), jac=True, method=getattr(package, options["method"]), options=options["options"]
            )
        else:
            package.minimize(gaps, np.ones(n), maxfun=evaluations, kernels="fused", **options)
        return gaps.mean_with_set_up() if with_set_up else gaps.median()

    return solve


class _Tape:
    """A real solve records the totals that come home. Later solves launch nothing, and are played the same totals."""

    def __init__(self) -> None:
        self.recording: list[Array] | None = None
        self.playing: Iterator[Array] = iter(())
        self._pinned: dict[int, Array] = {}

    def install(self) -> None:
        import cupy
        import cupyx

        tape = self
        empty_pinned = cupyx.empty_pinned

        def stubbed(name: str, kernel: Any) -> Any:
            return partial(tape.finish if name.endswith("finish") else tape.launch, kernel)

        class Kernel(cupy.RawKernel):  # type: ignore[misc]
            @property
            def kernel(self) -> Any:
                return stubbed(self.name, super().kernel)

        class Module(cupy.RawModule):  # type: ignore[misc]
            """Some baselines get their kernels in this way."""

            def get_function(self, name: str) -> Any:
                return SimpleNamespace(kernel=stubbed(name, super().get_function(name).kernel))

        def noted(*args: Any) -> Array:
            array = empty_pinned(*args)
            self._pinned[array.ctypes.data] = array
            return array

        cupy.RawKernel = Kernel
        cupy.RawModule = Module
        cupyx.empty_pinned = noted
        self._wait = cupy.cuda.Device().synchronize

    def launch(self, kernel: Any, *args: Any) -> None:
        if self.recording is not None:
            kernel(*args)

    def finish(self, kernel: Any, *args: Any) -> None:
        totals = self._pinned[args[-1][-1]]
        if self.recording is None:
            totals[...] = next(self.playing)
        else:
            kernel(*args)
            self._wait()
            self.recording.append(totals.copy())


def on_cupy(package: ModuleType, tape: _Tape, **options: Any) -> Solve:
    cupy = importlib.import_module("cupy")
    weights = cupy.asarray(np.geomspace(1, 1e5, 512))
    f = cupy.zeros(())  # f stays on the device

    def fun(x: Array, out: Array = None) -> Any:
        g = cupy.empty_like(x) if out is None else out
        if tape.recording is not None:
            f[...] = (cupy.multiply(weights, x, out=g) * x).sum() / 2
        return (f, g) if out is None else f

    def run() -> float:
        gaps = _Gaps(fun)
        assert package.minimize(gaps, cupy.ones_like(weights), maxfun=_EVALUATIONS, **options).nit > _EVALUATIONS / 2
        return gaps.median()

    for _ in range(2):  # the first may also test the device
        recorded = tape.recording = []
        run()
    tape.recording = None

    def replay() -> float:
        tape.playing = iter(recorded)
        return run()

    return replay


def cases(large: int) -> Iterator[tuple[str, int, Callable[[ModuleType], Solve]]]:
    """Each with its name and its number of rounds."""
    small = partial(on_cpu, n=100, evaluations=_EVALUATIONS)
    limits = {"maxfun": _EVALUATIONS, "gtol": 0}
    for name, method in (("L-BFGS", "lbfgs"), ("ACBB", "acbb")):
        yield f"{name}, fused CPU kernels, n = 100", 100, partial(small, method=method, jac=True)
    yield "L-BFGS, the same with its set-up", 100, partial(small, method="lbfgs", jac=True, with_set_up=True)
    yield "`scipy_lbfgsb`, n = 100", 100, partial(small, method="scipy_lbfgsb", options=limits | {"ftol": 0})
    yield "`scipy_method` (ACBB), n = 100", 100, partial(small, method="scipy_method", options={"maxfun": _EVALUATIONS})
    for method in ("acbb", "cg", "lbfgs") if large else ():
        yield f"{method}, n = {large:.0e}", 5, partial(on_cpu, n=large, evaluations=24, method=method, jac="inplace")
    try:
        choose_backend("cupy", None)
    except BackendUnavailable:
        return
    (tape := _Tape()).install()
    for name, method in (("L-BFGS", "lbfgs"), ("ACBB", "acbb")):
        for jac in ("inplace", True):
            yield f"{name} on CuPy, jac={jac!r}", 100, partial(on_cupy, tape=tape, method=method, jac=jac)


def main() -> None:
    parser = common.parser(__doc__)
    add_baseline(parser)
    parser.add_argument("--large", type=float, default=2e7, help="the size at which memory sets the time, or 0")
    options = parser.parse_args()
    common.print_machine()
    with checked_out(options.baseline) as baseline:
        packages = [cbbgpu, *([importlib.import_module(baseline)] if baseline else [])]
        rows = []
        for name, rounds, prepare in cases(0 if options.quick else int(options.large)):
            solves = [prepare(package) for package in packages]
            times = np.array([[solve() for solve in solves] for _ in range(2 if options.quick else rounds)])
            row = [name, *(f"{1e6 * each:,.0f}" for each in times.min(axis=0))]
            # The ratio is of neighbours in time, since the machine's speed drifts.
            rows.append([*row, f"{np.median(times[:, 0] / times[:, 1]):.2f}"] if baseline else row)
    headings = "path", "this checkout", *((options.baseline, "ratio") if baseline else ())
    common.print_table("Own microseconds per evaluation", headings, rows)


if __name__ == "__main__":
    main()
