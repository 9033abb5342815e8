"""Runs the optimisation tests installed with SciPy, with `scipy_lbfgsb` and `fmin_l_bfgs_b` in the place of its own."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
import scipy.optimize

from ..support import common
from ..support.substitution import substituted

_FILES = (
    *("lbfgsb_hessinv", "lbfgsb_setulb", "optimize", "minimize_constrained"),
    *("_basinhopping", "_differential_evolution", "_dual_annealing", "_shgo"),
)


class _Plugin:
    def __init__(self) -> None:
        self.passed = 0
        self.failed = dict[str, str]()
        self._reached = False

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self) -> Iterator[None]:
        with substituted(ours=True) as tally:
            try:
                return (yield)
            finally:
                self._reached = tally.solves > 0

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" and self._reached:
            self.passed += report.passed
            if report.failed:
                self.failed[report.nodeid.rpartition("/")[2]] = " ".join(report.longrepr.reprcrash.message.split())[
                    :150
                ]


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    common.print_machine()
    folder = Path(scipy.optimize.__file__).parent / "tests"
    plugin = _Plugin()
    files = [str(folder / f"test_{name}.py") for name in _FILES[: 1 if quick else None]]
    options = ["-c", "/dev/null", "-p", "no:cacheprovider", "-p", "no:terminal", "-m", "not slow and not xslow"]
    pytest.main([*options, *files], plugins=[plugin])
    for name, reason in plugin.failed.items():
        print(f"{name}\n    {reason}")
    print(f"{plugin.passed} of the {plugin.passed + len(plugin.failed)} tests that reach L-BFGS-B pass")
    if not plugin.passed:
        raise SystemExit("no test ran")


if __name__ == "__main__":
    main()
