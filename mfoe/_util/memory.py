"""How much memory this process can still have."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

PROC, CGROUP = Path("/proc"), Path("/sys/fs/cgroup")


def available() -> float:
    """Return the bytes left under the machine's, the container's and the process's limits."""
    return max(min(_machine(), *_container(), *_process(), math.inf), 0)


def _machine() -> float:
    if (free := _table(PROC / "meminfo").get("MemAvailable")) is not None:
        return 1024 * free
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _container() -> Iterator[float]:
    """Yield what is left in each control group, of either version, that holds this process."""
    for line in _read(PROC / "self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            root, names = CGROUP, ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            root = CGROUP / "memory"
            names = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
        else:
            continue
        own = Path(path.lstrip("/"))
        for folder in (root / part for part in (own, *own.parents)):
            limit, used = (_read(folder / name).strip() for name in names[:2])
            if limit.isdecimal() and used.isdecimal():
                # Cached files count as used, but give way.
                yield int(limit) - int(used) + _table(folder / "memory.stat").get(names[2], 0)


def _process() -> Iterator[float]:
    try:
        import resource
    except ImportError:  # Windows
        return
    status = _table(PROC / "self/status")
    for kind, used in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - 1024 * status.get(used, 0)


def _table(path: Path) -> dict[str, int]:
    rows = (line.replace(":", " ").split() for line in _read(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, UnicodeDecodeError):
        return ""
