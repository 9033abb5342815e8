"""Runs programs as a user would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"


def python(*arguments, ranks=None, timeout=300, **options):
    launcher = []
    if ranks:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        launcher = [shutil.which("mpiexec", path=search), "-n", str(ranks)]
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, stdin=subprocess.DEVNULL, **options)


def output(*arguments, **options):
    finished = python(*arguments, **options)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout
