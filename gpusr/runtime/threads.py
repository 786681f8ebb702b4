"""One pool of threads for work that releases the interpreter lock."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import threadpool_limits

from .quota import cpu_quota

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
THREAD_PREFIX = "gpusr-pool"
BAND_VALUES = 2**17  # enough to outweigh a thread's start, and few enough for the cache


# The threads that each have work of their own, such as a tile.
_occupied: set[int] = set()
_one_at_a_time: ContextVar[bool] = ContextVar("one_at_a_time", default=False)


def thread_count() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS where that is set."""
    if asked := os.environ.get("NUMBA_NUM_THREADS"):
        return max(1, int(asked))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(cores, cpu_quota()))


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a thread that works beside others. While they fill the cores, it leaves the pool alone."""
    _occupied.add(threading.get_ident())
    try:
        yield
    finally:
        _occupied.discard(threading.get_ident())


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Meanwhile this thread does all its work itself, so that no two items hold their memory at once."""
    token = _one_at_a_time.set(True)
    try:
        yield
    finally:
        _one_at_a_time.reset(token)


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(threads, THREAD_PREFIX)


def parallel_map(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    items = list(items)
    if _works_alone() or min(len(items), thread_count()) < 2:
        return [function(item) for item in items]
    context = copy_context()  # It holds the arena.
    return list(
        _pool(os.getpid(), thread_count()).map(lambda item: context.copy().run(function, item), items)
    )


def map_ahead(function: Callable[[Item], Outcome], items: Iterable[Item], most: float) -> Iterator[Outcome]:
    """The outcomes in order, with at `most` so many under way at once, which bounds their memory."""
    width = int(min(most, thread_count()))
    if _works_alone() or width < 2:
        yield from map(function, items)
        return
    running: deque[Future[Outcome]] = deque()
    try:
        for item in items:
            running.append(_pool(os.getpid(), thread_count()).submit(function, item))
            if len(running) == width:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        wait(running)


def _works_alone() -> bool:
    """Whether to skip the pool: on its own threads, which could deadlock, or if tiles fill all cores."""
    if _one_at_a_time.get() or (threading.get_ident() in _occupied and len(_occupied) >= thread_count()):
        return True
    return threading.current_thread().name.startswith(THREAD_PREFIX)


class _SerialBlas:
    """The matrices here are small, and BLAS's own threads would spin on the cores that the pool needs."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        # The setting is the process's, so the last of several jobs gives it back.
        with self._lock:
            if not self._users:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


serial_blas = _SerialBlas()


def in_bands(work: Callable[[int, int], Outcome], rows: int, width: int) -> list[Outcome]:
    """Call work(first row, end row) on bands of a size that no thread count changes."""
    step = max(1, BAND_VALUES // max(width, 1))
    return parallel_map(lambda first: work(first, min(first + step, rows)), range(0, rows, step))
