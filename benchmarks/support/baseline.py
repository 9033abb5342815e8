"""The package as it was at another commit, under another name, so that both can be timed in one run."""

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NAME = "cbbgpu_baseline"


def add_baseline(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--baseline", default="1e401e9", help="the commit to compare with")


@contextmanager
def checked_out(commit: str) -> Iterator[str]:
    """Yields the name to import it by. Its folder is first on `sys.path` meanwhile."""
    command = ["git", "archive", f"--prefix={_NAME}/", "--end-of-options", f"{commit}:cbbgpu"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        sys.path.insert(0, folder)
        try:
            yield _NAME
        finally:
            sys.path.remove(folder)
