"""How much memory this process may still take."""

from collections.abc import Iterator
from pathlib import Path

import psutil

MEMBERSHIP, HIERARCHY = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of cgroups: the limit, the usage, and the cache that the kernel can drop.
_VERSION_2 = "memory.max", "memory.current", "inactive_file"
_VERSION_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"


def available_memory() -> int:
    """psutil sees the host. Under SLURM or in a container, a cgroup's limit kills the job."""
    return min([psutil.virtual_memory().available, *_cgroup_room()])


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    available = available_memory()
    if size > available:
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, but {available / 2**30:,.1f} GiB "
            f"is available; {remedy}."
        )


def _cgroup_room() -> Iterator[int]:
    try:
        memberships = [line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, cache = _VERSION_1 if controllers else _VERSION_2
        own = Path(path.lstrip("/"))
        # Every ancestor's limit binds too, and a container sees its own group as the root.
        for group in (own, *own.parents):
            folder = HIERARCHY / controllers / group
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            except (OSError, ValueError):
                continue  # no such group here, or the limit is "max"
            yield max(room + _statistic(folder, cache), 0)


def _statistic(folder: Path, name: str) -> int:
    try:
        lines = (folder / "memory.stat").read_text().splitlines()
    except OSError:
        return 0
    return int(dict(map(str.split, lines)).get(name, 0))
