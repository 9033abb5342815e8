"""Whether the package's files are still those that this process imported.

After an upgrade they are not, and what the process compiles is partly old code. A cache must not take it for the new.
"""

import os
from pathlib import Path

SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))


def _stamps() -> list[tuple[int, int, int]] | None:
    try:
        return [(stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in map(os.stat, SOURCES)]
    except OSError:
        return None


_AT_IMPORT = _stamps()


def are_as_imported() -> bool:
    return _AT_IMPORT is not None and _stamps() == _AT_IMPORT
