"""Runs the optimisation tests installed with SciPy, with cbbgpu in the place of its L-BFGS-B and of its SLSQP."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
import scipy.optimize

from ..support import common
from ..support.substitution import substituted

_OF_BOTH = ("optimize", "minimize_constrained", "_basinhopping", "_differential_evolution", "_dual_annealing", "_shgo")
_FILES = {
    "L-BFGS-B": ("lbfgsb_hessinv", "lbfgsb_setulb", *_OF_BOTH),
    "SLSQP": ("slsqp", "constraint_conversion", *_OF_BOTH),
}


class _Plugin:
    def __init__(self, method: str) -> None:
        self._method = method
        self.passed = 0
        self.failed = dict[str, str]()
        self._reached = False

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self) -> Iterator[None]:
        with substituted(True, self._method) as tally:
            try:
                return (yield)
            finally:
                self._reached = tally.solves > 0

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" and self._reached:
            self.passed += report.passed
            if report.failed:
                reason = " ".join(report.longrepr.reprcrash.message.split())
                self.failed[report.nodeid.rpartition("/")[2]] = reason[:150]


def run(method: str, quick: bool) -> None:
    folder = Path(scipy.optimize.__file__).parent / "tests"
    plugin = _Plugin(method)
    files = [str(folder / f"test_{name}.py") for name in _FILES[method][: 1 if quick else None]]
    options = ["-c", "/dev/null", "-p", "no:cacheprovider", "-p", "no:terminal", "-m", "not slow and not xslow"]
    pytest.main([*options, *files], plugins=[plugin])
    for name, reason in plugin.failed.items():
        print(f"{name}\n    {reason}")
    print(f"{plugin.passed} of the {plugin.passed + len(plugin.failed)} tests that reach {method} pass")
    if not plugin.passed:
        raise SystemExit("no test ran")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=_FILES, default=list(_FILES))
    options = parser.parse_args()
    common.print_machine()
    for method in options.methods:
        run(method, options.quick)


if __name__ == "__main__":
    main()
