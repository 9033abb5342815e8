"""A pytest plugin: runs every so-manyth test, the most telling first, and writes each outcome down at once."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import pytest

# What only hardware can show comes first: a full card, true concurrency, and other libraries' streams.
_FIRST = ("test_a_full_card", "test_other_libraries_on_cuda", "test_gpu", "kernels/", "batch/", "problems/")


def pytest_addoption(parser: Any) -> None:
    parser.addoption("--shard", metavar="INDEX/COUNT")
    parser.addoption("--outcomes", type=Path, metavar="FILE")
    parser.addoption("--most-tests", type=int)


def pytest_configure(config: Any) -> None:
    config.pluginmanager.register(Shard(config))


class Shard:
    def __init__(self, config: Any) -> None:
        self._index, self._count = map(int, config.getoption("shard").split("/"))
        self._log = config.getoption("outcomes")
        self._most = config.getoption("most_tests")

    def pytest_deselected(self, items: list[Any]) -> None:
        for item in items:
            if item.get_closest_marker("card"):
                self._write(item.nodeid, "skipped", "needs a real card")

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        """Every test has its first case run before any has its second."""
        cases: Counter[str] = Counter()
        ranks = {}
        for item in items:
            test = item.nodeid.partition("[")[0]
            cases[test] += 1
            is_first = (index for index, name in enumerate(_FIRST) if name in test)
            place = next(is_first, len(_FIRST))
            ranks[item] = (place > 1, cases[test], place)
        mine = sorted(items, key=ranks.__getitem__)[self._index :: self._count]
        items[:] = mine[: self._most and -(-self._most // self._count)]
        for position, item in enumerate(mine):
            self._write(
                item.nodeid, "skipped", "the time ran out" if position < len(items) else "--quick leaves it out"
            )

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.failed:
            self._write(report.nodeid, "failed", report.longreprtext[-2000:])
        elif report.skipped:
            self._write(report.nodeid, "skipped", report.longrepr[2].removeprefix("Skipped: "))
        elif report.when == "call":
            self._write(report.nodeid, "passed", "")

    def _write(self, test: str, outcome: str, words: str) -> None:
        with self._log.open("a") as file:
            file.write(json.dumps([test, outcome, words]) + "\n")
