"""The `gpu` tests, the most telling first, on several processes until the time is up."""

import os
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from cbbgpu._bench import environment

from . import processes
from .part import Report

_MOST_SHARDS = 8  # each holds a CUDA context, and they take turns on the card
_QUICK_TESTS = 12


def run(report: Report) -> None:
    if not report.has("pytest", "the gpu tests"):
        return
    shards = min(_MOST_SHARDS, environment.cpu()["cores"])
    with tempfile.TemporaryDirectory() as scratch:
        logs = [Path(scratch, str(shard)) for shard in range(shards)]
        os.environ.pop("PYTEST_ADDOPTS", None)
        running = [_start(log, shard, shards, report.quick) for shard, log in enumerate(logs)]
        codes = [processes.wait(process, report.seconds_left) for process in running]
        events = [event for log in logs for event in processes.read_lines(log)]
        for log, code in zip(logs, codes, strict=True):
            if code not in (None, 0, 1):  # neither passed, failed nor stopped
                report.add("pytest", right=False, exit_code=code, output=log.with_suffix(".txt").read_text()[-2000:])
    _summarise(report, events)


def _start(log: Path, shard: int, shards: int, quick: bool) -> processes.Process:
    log.touch()
    command = [sys.executable, "-m", "pytest", "-m", "gpu", "-p", f"{__package__}.shard", "-p", "no:cacheprovider"]
    command += [f"--shard={shard}/{shards}", f"--outcomes={log}", f"--basetemp={log}.tmp"]
    command += [f"--most-tests={_QUICK_TESTS}"] * quick
    with log.with_suffix(".txt").open("w") as output:
        return processes.start(command, stdout=output, stderr=output)


def _summarise(report: Report, events: list[list[str]]) -> None:
    """A test's last event counts, unless it has failed."""
    outcomes = {
        test: (outcome, words) for test, outcome, words in sorted(events, key=lambda event: event[1] == "failed")
    }
    not_run = defaultdict(set)
    for test, (outcome, words) in outcomes.items():
        if outcome == "failed":
            report.add(test, right=False, error=words)
        elif outcome == "skipped":
            not_run[words].add(test)
    passed = sum(outcome == "passed" for outcome, _ in outcomes.values())
    report.add("passed", right=passed > 0, count=passed, of=len(outcomes))
    for reason, tests in not_run.items():
        report.not_run(f"{len(tests)} tests", reason, tests=sorted({test.partition("[")[0] for test in tests}))
