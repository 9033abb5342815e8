"""Linux's control groups, by which a container limits a process's memory and CPU time."""

from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def control_groups(controller: str) -> Iterator[tuple[int, Path]]:
    """The cgroup version and the directory of this process's group, and of each one above it. Not all need exist."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            version, mount = (1, _MOUNT / controller) if controllers else (2, _MOUNT)
            for ancestor in (Path(group), *Path(group).parents):
                yield version, Path(f"{mount}{ancestor}")
