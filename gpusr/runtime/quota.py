"""The processor time that a container or a batch job is allowed, by Linux's control groups."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """In whole cores, rounded up; infinite if there is none. More threads would only be throttled."""
    groups = [Path()]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            # A group's parents limit it too.
            groups += [own, *own.parents]
    return min(_quota_of(root / "sys/fs/cgroup", group) for group in set(groups))


def _quota_of(mount: Path, group: Path) -> float:
    """Version 2 has the quota and its period in one file, and version 1 in two. "max" or −1 means none."""
    older = mount / "cpu" / group
    for files in ([mount / group / "cpu.max"], [older / "cpu.cfs_quota_us", older / "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for file in files for word in file.read_text().split())
            if quota > 0:
                return math.ceil(quota / period)
    return math.inf
