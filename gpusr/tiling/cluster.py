"""Tiles on a dask.distributed cluster. Each task carries its own data, so workers need no shared disk."""

import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

from ..geometry.window import Window
from ..operators.backend import Backend
from ..operators.trial import Workload
from ..runtime.extras import require
from ..runtime.threads import thread_count
from ..solvers.cutout import Cutout
from ..solvers.methods import Method
from .local import Outcomes
from .tile import Delivery, Tile, Workers, solve_tile

SECONDS_TO_CONNECT = 10
SECONDS_FOR_WORKERS = 120
_one_tile_at_a_time = threading.Lock()


@contextmanager
def connect(workers: int | None, scheduler: Any) -> Iterator[Any]:
    """A client of a new local cluster, of the scheduler at an address, or the caller's own; or None."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and (scheduler is not None or workers < 1):
        raise ValueError("give either a number of workers, 1 or more, or a scheduler")
    distributed = require("distributed", "cluster", "running on a cluster")
    from dask import config

    with ExitStack() as owned:
        # Data rides in the tasks on purpose: scattered data would die with its worker.
        owned.enter_context(config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        if workers is not None:
            owned.callback(_restore_environment, dict(os.environ))
            scheduler = owned.enter_context(_local_cluster(distributed, workers))
        if not isinstance(scheduler, distributed.Client):
            try:
                scheduler = owned.enter_context(
                    distributed.Client(scheduler, timeout=SECONDS_TO_CONNECT, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise ConnectionError(
                    f"no dask scheduler answers at {scheduler} ({error}): check the address"
                ) from None
        yield scheduler


def solve_remotely(
    client: Any,
    queue: list[Window],
    cutout_of: Callable[[Window], Cutout],
    method: Method,
    delivery: Delivery,
    backend: Backend,
    workers: Workers,
) -> Outcomes:
    """Empty the queue, which may grow meanwhile. A tile that ran out of memory comes back as None."""
    from distributed import KilledWorker, as_completed

    try:
        client.wait_for_workers(1, timeout=SECONDS_FOR_WORKERS)
    except TimeoutError:
        raise ConnectionError(
            "the cluster has no workers: start some with `dask worker ADDRESS --nthreads 1`"
        ) from None
    running: dict[Any, Window] = {}
    finished = as_completed(loop=client.loop)
    try:
        while queue or running:
            # One more than the workers can take keeps them busy, and the frames out of memory.
            while queue and len(running) <= len(client.nthreads()):
                core = queue.pop(0)
                future = client.submit(
                    _solve_on_worker,
                    partial(solve_tile, core, cutout_of(core), method, delivery),
                    *backend.asked,
                    pure=False,
                )
                running[future] = core
                finished.add(future)
            future = next(finished)
            try:
                tile, its_own = future.result()
                workers.backends.update(its_own.backends)
                workers.warnings.update(its_own.warnings)
            except (MemoryError, KilledWorker):  # a tile that kills worker after worker is too large
                tile = None
            yield running.pop(future), tile
    finally:
        client.cancel(list(running))


def worker_environments(workers: int, gpus: list[str]) -> list[dict[str, str]]:
    """Each worker sees one GPU, which its EGL context then matches, and gets a share of the cores."""
    threads = {"NUMBA_NUM_THREADS": str(max(1, thread_count() // workers))}
    return [
        threads | ({"CUDA_VISIBLE_DEVICES": gpus[number % len(gpus)]} if gpus else {})
        for number in range(workers)
    ]


def _local_cluster(distributed: Any, workers: int) -> Any:
    quiet = {"host": "127.0.0.1", "silence_logs": logging.ERROR, "dashboard_address": "127.0.0.1:0"}
    specification = {
        number: {
            "cls": distributed.Nanny,
            "options": {"nthreads": 1, "memory_limit": 0, "env": environment, **quiet},
        }
        for number, environment in enumerate(worker_environments(workers, _visible_gpus()))
    }
    scheduler = {
        "cls": distributed.Scheduler,
        "options": {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    return distributed.SpecCluster(specification, scheduler, silence_logs=logging.ERROR)


def _restore_environment(before: dict[str, str]) -> None:
    """To start a worker, dask limits threads in this process's environment, and leaves it so."""
    for name in set(os.environ) - set(before):
        del os.environ[name]
    os.environ.update(before)


def _visible_gpus() -> list[str]:
    from ..gpu.cuda import Cuda

    if os.environ.get("GPUSR_GPU"):
        return []
    try:
        count = Cuda().xp.cuda.runtime.getDeviceCount()
    except RuntimeError:
        return []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[:count] if visible else [str(number) for number in range(count)]


def _solve_on_worker(solve: Callable[[Backend], Tile], *asked: Any) -> tuple[Tile, Workers]:
    with _one_tile_at_a_time, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        backend, earlier = _worker_backend(*asked)
        tile = solve(backend)
        earlier.update(
            dict.fromkeys(f"on a worker: {each.message}" for each in caught if each.category is UserWarning)
        )
    return tile, Workers({backend.name: backend.reason}, earlier.copy())


@cache
def _worker_backend(
    name: str, zoom: float, operator: str, workload: Workload
) -> tuple[Backend, dict[str, None]]:
    """Kept for the worker's life, with its compiled shaders. Its warnings hold for later jobs too."""
    return Backend(name, zoom, operator, workload), {}
