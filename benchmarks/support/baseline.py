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
    parser.add_argument("--baseline", metavar="COMMIT", help="also measure this commit, and give the ratio to it")


@contextmanager
def checked_out(commit: str | None, name: str = _NAME) -> Iterator[str | None]:
    """Yields the name to import it by, or None for no commit. Its folder is first on `sys.path` meanwhile."""
    if commit is None:
        yield None
        return
    command = ["git", "archive", f"--prefix={name}/", "--end-of-options", f"{commit}:cbbgpu"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        sys.path.insert(0, folder)
        try:
            yield name
        finally:
            sys.path.remove(folder)
