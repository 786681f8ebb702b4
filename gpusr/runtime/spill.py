"""Arrays that live on disk when they are too large for their share of memory."""

import mmap
import os
import tempfile
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from .arrays import HostArray

STRIP_VALUES = 2**21


class _Spilled(mmap.mmap):
    """Marks the maps that are ours."""


def allocate(shape: tuple[int, ...], dtype: DTypeLike, limit: float) -> HostArray:
    """Zeros, in memory up to `limit` bytes. Above, in a nameless file, which no kill leaves behind."""
    size = int(np.prod(shape, dtype=np.int64)) * np.dtype(dtype).itemsize
    if size <= limit:
        return np.zeros(shape, dtype)
    try:
        with tempfile.TemporaryFile(prefix="gpusr-") as file:
            file.truncate(size)
            if hasattr(os, "posix_fallocate"):  # else a full disk would crash a later write
                os.posix_fallocate(file.fileno(), 0, size)
            return np.ndarray(shape, dtype, _Spilled(file.fileno(), size))
    except OSError as error:
        raise OSError(
            f"cannot keep {size / 2**20:.0f} MiB in {tempfile.gettempdir()} ({error.strerror}): "
            "free some space there, or point TMPDIR at a larger disk"
        ) from None


def allocate_like(array: HostArray) -> HostArray:
    """On disk if it is."""
    return allocate(array.shape, array.dtype, 0 if isinstance(_owner(array), _Spilled) else np.inf)


def _owner(array: object) -> object:
    while isinstance(array, np.ndarray):
        array = array.base
    return array


def evict(array: HostArray | None) -> None:
    """Let go of the pages of a spilled array that were touched. Its contents stay."""
    if isinstance(owner := _owner(array), _Spilled) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def strips(image: HostArray, rows: int | None = None) -> Iterator[HostArray]:
    """Views of an image, a few rows at a time, that keep a spilled one out of memory."""
    rows = rows or max(1, STRIP_VALUES // image[0].size)
    for top in range(0, len(image), rows):
        yield image[top : top + rows]
        evict(image)


def thumbnail(image: HostArray, side: int) -> HostArray:
    """A copy of every n-th pixel, up to `side`, for statistics. The step is odd, for a mosaic's sake."""
    step = -(-max(image.shape[:2]) // side) | 1
    return np.concatenate([strip[::step, ::step].copy() for strip in strips(image, 64 * step)])
