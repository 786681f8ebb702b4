"""One job at a time. The system releases a lock when its process ends, however that happens."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

# What a file system answers if it has no locks, as NFS does without its lock daemon.
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class BusyError(OSError):
    """Another job holds the lock."""


@contextmanager
def locked(path: Path, subject: Path) -> Iterator[None]:
    """Hold the file `path`, for the sake of `subject`."""
    # A lock that is a mere file would outlive a job that is killed.
    lock = FileLock(path, fallback_to_soft=False)
    try:
        # A moment's wait lets a job end that is only clearing up.
        lock.acquire(timeout=0.5)
    except Timeout:
        raise BusyError(
            f"another job is working on {subject}: wait for it, stop it, or choose another name"
        ) from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        warnings.warn(
            f"the file system of {subject.absolute().parent} has no locks: "
            "start no second job with the same output",
            stacklevel=3,
        )
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()
