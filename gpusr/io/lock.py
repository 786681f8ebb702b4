"""One job at a time. The system releases a lock when its process ends, however that happens."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


class BusyError(OSError):
    """Another job holds the lock."""


@contextmanager
def locked(path: Path, subject: Path) -> Iterator[None]:
    """Hold the file `path`, for the sake of `subject`."""
    lock = FileLock(path)
    try:
        # A moment's wait lets a job end that is only clearing up.
        lock.acquire(timeout=0.5)
    except Timeout:
        raise BusyError(
            f"another job is working on {subject}: wait for it, stop it, or choose another name"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()
