"""The control groups through which a container or a scheduler limits this process."""

from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP, HIERARCHY = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def binding_groups(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and folder of each group that may set a limit. Not all of the folders exist."""
    try:
        memberships = [line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and controller not in controllers.split(","):
            continue
        # Controllers that share a mount may be listed in another order than its name has.
        mounts = (controllers, controller) if "," in controllers else (controllers,)
        group_path = Path(path.lstrip("/"))
        # Every ancestor's limit binds too, and a container sees its own group as the root.
        for group in (group_path, *group_path.parents):
            for mount in mounts:
                yield 1 if controllers else 2, HIERARCHY / mount / group
