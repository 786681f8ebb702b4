"""Large arrays on the host, in memory that earlier ones have given back.

The system takes back the pages of a large array that is freed, and clears them again for the next. A tile
makes and drops several hundred, and that would take a sixth of its time. CuPy has such a pool of its own.
"""

import math
import threading
import weakref
from bisect import bisect
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Array, ArrayModule, HostArray, module_of
from .lanes import CACHE_LINE

# In bytes. The C library reuses smaller blocks well by itself.
LEAST_BYTES = 2**18
# A chunk is larger than its first array by this share, since the next tile's may be a little larger.
SLACK = 1 / 16
# A chunk of this share of a new array's size was most likely made for the same array of a smaller tile.
OUTGROWN = 3 / 4


class _Block(NamedTuple):
    chunk: int
    start: int
    end: int

    @property
    def size(self) -> int:
        return self.end - self.start


class Arena:
    """A best-fit allocator, over chunks of memory that it keeps until they prove too small."""

    def __init__(self) -> None:
        self._chunks: dict[int, HostArray] = {}
        self._numbers = count()
        self._free: list[_Block] = []  # in order, and never touching
        # An array may die on any thread, even one that holds the lock. It only appends, which is atomic.
        self._returned: deque[_Block] = deque()
        self._lock = threading.Lock()

    def empty(self, shape: Sequence[int], dtype: DTypeLike) -> HostArray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        with self._lock:
            while self._returned:
                self._put_back(self._returned.pop())
            block = self._take(size + -size % CACHE_LINE)
        # All views of an array over a memoryview hold on to it, so it dies with the last of them.
        owner = np.frombuffer(self._chunks[block.chunk].data[block.start : block.start + size], dtype)
        weakref.finalize(owner, self._returned.append, block)
        return owner.reshape(shape)

    def _take(self, size: int) -> _Block:
        fitting = [(end - start, n) for n, (_, start, end) in enumerate(self._free) if end - start >= size]
        number = min(fitting)[1] if fitting else self._grow(size)
        chunk, start, end = self._free.pop(number)
        if start + size < end:
            self._free.insert(number, _Block(chunk, start + size, end))
        return _Block(chunk, start, start + size)

    def _grow(self, least: int) -> int:
        """The new chunk's place among the free blocks. An idle one that is a little too small goes."""
        size = int((1 + SLACK) * least)
        for block in self._free:
            if OUTGROWN * least < block.size == len(self._chunks[block.chunk]):
                self._free.remove(block)
                del self._chunks[block.chunk]
                break
        number = next(self._numbers)
        memory = np.empty(size + CACHE_LINE, np.uint8)
        self._chunks[number] = memory[-memory.ctypes.data % CACHE_LINE :][:size]
        self._free.append(_Block(number, 0, size))
        return len(self._free) - 1

    def _put_back(self, block: _Block) -> None:
        """It is joined with the free blocks that it touches."""
        free = self._free
        number = bisect(free, block)
        if number < len(free) and free[number][:2] == (block.chunk, block.end):
            block = block._replace(end=free.pop(number).end)
        if number and (free[number - 1].chunk, free[number - 1].end) == block[:2]:
            number -= 1
            block = block._replace(start=free.pop(number).start)
        free.insert(number, block)


_current: ContextVar[Arena | None] = ContextVar("arena", default=None)


@contextmanager
def reusing_memory(arena: Arena) -> Iterator[None]:
    """Use this arena on this thread and in its `parallel_map`. An array that outlives it stays valid."""
    token = _current.set(arena)
    try:
        yield
    finally:
        _current.reset(token)


def empty(shape: Sequence[int], dtype: DTypeLike = np.float32, xp: ArrayModule = np) -> Array:
    arena = _current.get()
    if arena and xp is np and math.prod(shape) * np.dtype(dtype).itemsize >= LEAST_BYTES:
        return arena.empty(shape, dtype)
    return xp.empty(shape, dtype)


def zeros(shape: Sequence[int], dtype: DTypeLike = np.float32, xp: ArrayModule = np) -> Array:
    if xp is not np or not _current.get():
        return xp.zeros(shape, dtype)
    array = empty(shape, dtype)
    array.fill(0)
    return array


def empty_like(array: Array) -> Array:
    return empty(array.shape, array.dtype, module_of(array))


def zeros_like(array: Array) -> Array:
    return zeros(array.shape, array.dtype, module_of(array))
