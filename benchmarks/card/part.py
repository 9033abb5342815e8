"""One part's process: what it is given, and how it reports."""

import importlib
import json
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

IS_EMULATED = "softgpu" in sys.modules  # its `run` script has it imported at start-up
# Each part's module and time limit, in their order. Together they stay under eight minutes.
SECONDS = {"main_job": 65, "kernels": 50, "bench": 135, "peers": 50, "tests": 105, "limits": 60}
_SPARE = 0.1  # the share of its time that a part leaves unplanned


class Setting(NamedTuple):
    folder: str
    quick: bool
    seconds: float


class Report:
    def __init__(self, setting: Setting, log: Path) -> None:
        self.folder = Path(setting.folder)
        self.quick = setting.quick
        self._deadline = time.perf_counter() + (1 - _SPARE) * setting.seconds
        self._log = log

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.perf_counter()

    def add(self, name: str, timings: dict[str, Any] | None = None, **facts: Any) -> None:
        """`right=False` fails the command. Times, and all that follows from them, must come as `timings`."""
        facts |= {"timings": timings} if timings and not IS_EMULATED else {}
        with self._log.open("a") as file:
            file.write(json.dumps({"name": name, **facts}) + "\n")
        print(f"{name}: {json.dumps(facts)[:400]}", flush=True)

    def not_run(self, name: str, reason: str, **facts: Any) -> None:
        self.add(name, not_run=reason, **facts)

    def has(self, library: str, name: str) -> bool:
        """If it has not, the work of this name is listed as not run."""
        if find_spec(library) is None:
            self.not_run(name, f"needs {library}")
        return find_spec(library) is not None

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """So that one error loses nothing else. A card that is too small for the work is no fault."""
        try:
            yield
        except MemoryError as error:
            self.not_run(name, str(error))
        except Exception as error:
            traceback.print_exc()
            self.add(name, right=False, error=f"{type(error).__name__}: {error}")


def against(target: float, value: float, at_least: bool = False) -> dict[str, Any]:
    """A missed target is reported, and fails nothing."""
    return {"value": value, "target": target, "met": value >= target if at_least else value <= target}


if __name__ == "__main__":
    part, log, setting = sys.argv[1:]
    report = Report(Setting(*json.loads(setting)), Path(log))
    with report.attempt(part):
        importlib.import_module(f"{__package__}.{part}").run(report)
