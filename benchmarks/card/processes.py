"""Programs that run in the checkout, under a time limit."""

import json
import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
Process = subprocess.Popen[bytes]


def start(command: Sequence[str], is_a_group: bool = False, **options: Any) -> Process:
    """It finds the package whether that is installed or not. A group is ended with all the programs that it starts."""
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    environment = os.environ | {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1"}
    return subprocess.Popen(command, cwd=ROOT, env=environment, start_new_session=is_a_group, **options)


def wait(process: Process, seconds: float) -> int | None:
    """Its exit code, or None if it had to be stopped."""
    try:
        return process.wait(max(seconds, 0))
    except subprocess.TimeoutExpired:
        return None
    finally:
        with suppress(ProcessLookupError):  # which it is unless it leads a group
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()


def read_lines(path: Path) -> list[Any]:
    """One JSON value to a line. The last line is unfinished if its writer was stopped, or else empty."""
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]]
