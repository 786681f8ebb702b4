"""The memory budget."""

import re
from pathlib import Path

import psutil

MEBIBYTE = 2**20


def budget_in_bytes(memory: int | str | None) -> int:
    """Bytes, or a size such as "4GB" (units are powers of 1024). By default, most of what is free."""
    if memory is None:
        return int(0.7 * _free_memory())
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])i?)?b?", str(memory).strip().lower())
    if not match:
        raise ValueError(f"the memory budget {memory!r} is not a size: give one such as 4GB or 800MB")
    return int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " "))


def _free_memory() -> int:
    free = int(psutil.virtual_memory().available)
    # In a container or a batch job, the machine's figure is not ours.
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if Path(path).exists() and (limit := Path(path).read_text().strip()).isdigit():
            free = min(free, int(limit))
    return free
