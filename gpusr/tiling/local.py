"""Solves tiles on this machine: one after the other, or several side by side on the CPU's cores."""

import threading
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import NamedTuple, TypeAlias

from ..geometry.window import Window
from ..runtime.arena import Arena, reusing_memory
from ..runtime.arrays import Array, HostArray
from ..runtime.threads import on_one_core
from ..solvers.cutout import Cutout
from ..solvers.problem import Watcher
from .tile import Tile

# Each tile that was tried. None means that memory ran out, and the caller may then change the queue.
Outcomes: TypeAlias = Generator[tuple[Window, Tile | None], None, None]


class Steps(NamedTuple):
    """What is done for each tile. A tile is known by its core, which is its window without the margin.

    `tell` is called on the job's own thread.
    """

    prepare: Callable[[Window], Cutout]
    solve: Callable[[Window, Cutout, Watcher], Tile]
    preview: Callable[[Window, Cutout, Callable[[], Array]], HostArray | None]
    tell: Callable[[Window, float, HostArray | None], None]  # of the fraction done, and the preview


def in_turn(queue: list[Window], steps: Steps, *, ahead: bool) -> Outcomes:
    """With `ahead`, the next tile is prepared meanwhile, since a device leaves the host free."""
    ready: dict[Window, Future[Cutout]] = {}

    def watch(core: Window, cutout: Cutout, fraction: float, image: Callable[[], Array]) -> None:
        steps.tell(core, fraction, steps.preview(core, cutout, image))

    def solve(core: Window) -> Tile:
        nonlocal ready
        cutout = ready.pop(core).result() if core in ready else steps.prepare(core)
        ready = {each: reader.submit(steps.prepare, each) for each in queue[:1] if ahead}
        return steps.solve(core, cutout, partial(watch, core, cutout))

    arena = Arena()
    with ThreadPoolExecutor(1) as reader:
        while queue:
            core = queue.pop(0)
            tile = None
            with reusing_memory(arena), suppress(MemoryError):
                tile = solve(core)
            arena = arena if tile else Arena()  # Memory is short, so the old one's chunks must go.
            yield core, tile


def side_by_side(queue: list[Window], steps: Steps, count: int) -> Outcomes:
    """On so many threads. Unlike the bands of one tile, they never wait for each other."""
    # A tile's progress, and last the future that it ended.
    news: SimpleQueue[tuple[Window, float, HostArray | None] | Future[Tile | None]] = SimpleQueue()
    ended: set[Future[Tile | None]] = set()
    stopped = threading.Event()
    arenas: dict[int, Arena] = {}  # one for each thread

    def watch(core: Window, cutout: Cutout, fraction: float, image: Callable[[], Array]) -> None:
        if stopped.is_set():
            raise CancelledError
        news.put((core, fraction, steps.preview(core, cutout, image)))

    def solve(core: Window) -> Tile | None:
        arena = arenas.setdefault(threading.get_ident(), Arena())
        with on_one_core(), reusing_memory(arena), suppress(MemoryError):
            cutout = steps.prepare(core)
            return steps.solve(core, cutout, partial(watch, core, cutout))
        # Memory is short, so this thread's chunks must go.
        del arenas[threading.get_ident()]
        return None

    running: deque[tuple[Window, Future[Tile | None]]] = deque()
    pool = ThreadPoolExecutor(count, "gpusr-tile")
    try:
        while queue or running:
            # More are handed in than can run, so that a slow first one keeps no thread waiting.
            while queue and len(running) < 2 * count:
                future = pool.submit(solve, core := queue.pop(0))
                future.add_done_callback(news.put)
                running.append((core, future))
            core, future = running.popleft()
            # Later news waits, so that a finished tile is stored before anything can stop the job.
            while future not in ended:
                if isinstance(message := news.get(), Future):
                    ended.add(message)
                else:
                    steps.tell(*message)
            ended.remove(future)
            yield core, future.result()
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
