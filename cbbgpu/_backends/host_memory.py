"""The host's free memory and cache."""

from pathlib import Path

from .cgroups import control_groups

# For each cgroup version: the limit's file, the usage's file, and the line that gives the page cache.
_NAMES = {
    2: ("memory.max", "memory.current", "file"),
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
}


def free_host_bytes() -> int | None:
    """The least of what the machine and its control groups allow. None outside Linux."""
    try:
        available: float = 1024 * _field(Path("/proc/meminfo"), "MemAvailable:")
    except (OSError, LookupError):
        return None
    for version, group in control_groups("memory"):
        available = min(available, _room(group, *_NAMES[version]))
    return int(available)


def free_device_bytes(reported: int, shares_host_memory: bool) -> int:
    """A GPU with no memory of its own reports the page cache as used, although it can have that too."""
    return max(reported, free_host_bytes() or 0) if shares_host_memory else reported


def last_level_cache_bytes() -> int | None:
    try:
        return 1024 * int(Path("/sys/devices/system/cpu/cpu0/cache/index3/size").read_text().strip().removesuffix("K"))
    except (OSError, ValueError):
        return None


def _room(group: Path, limit: str, usage: str, cache: str) -> float:
    try:
        used = int((group / usage).read_text()) - _field(group / "memory.stat", cache)
        return max(0, int((group / limit).read_text()) - used)
    except (OSError, ValueError, LookupError):  # no such group here, or its limit is "max"
        return float("inf")


def _field(file: Path, name: str) -> int:
    rows = dict(line.split()[:2] for line in file.read_text().splitlines())
    return int(rows[name])
