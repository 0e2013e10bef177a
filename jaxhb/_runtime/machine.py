"""The memory that this process may use.

On Linux, a container or a batch job limits the memory of its processes through a *control group*.
The groups form a tree of folders, and the quota of every group above a process binds it too.
"""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_CGROUPS = Path("/sys/fs/cgroup")  # the root of the tree of control groups
_MEMBERSHIP = Path("/proc/self/cgroup")  # lists this process's groups, as "id:controllers:path"
_ASSUMED_BYTES = 16 * 2**30  # the memory of a machine that does not report its own


def _quota_files(cgroups: Path, membership: Path) -> Iterator[Path]:
    """Yield the files that may hold a memory quota, for this process's groups and those above."""
    lines = ["0::/", "0:memory:/"]  # the root group, in versions 2 and 1 of the format
    with contextlib.suppress(OSError):
        lines += membership.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                yield cgroups / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield cgroups / "memory" / folder / "memory.limit_in_bytes"


def memory_limit_under(cgroups: Path, membership: Path) -> int:
    """Return half of the machine's memory, or half of the least quota of these control groups."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        total = _ASSUMED_BYTES
    for quota in _quota_files(cgroups, membership):
        with contextlib.suppress(OSError, ValueError):  # no such group, or its quota is "max"
            total = min(total, int(quota.read_text()))
    return total // 2


@functools.cache
def memory_limit() -> int:
    """Return the bytes that one computation may plan to use: half of what this process can have."""
    return memory_limit_under(_CGROUPS, _MEMBERSHIP)


def check_memory(size: float, what: str, cure: str) -> None:
    """Refuse work that needs `size` bytes, before they are allocated, if they exceed the limit.

    `what` names the work, as the subject of the message, and `cure` is a sentence of advice.
    """
    if size > memory_limit():
        raise ValueError(
            f"{what} would need about {size / 2**30:.3g} GB of memory, and the limit on this "
            f"machine is {memory_limit() / 2**30:.3g} GB. {cure}"
        )
