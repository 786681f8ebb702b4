"""Runs the tiles, and puts them together."""

import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np

from ..estimation.findings import Estimates
from ..geometry.window import Window
from ..operators.backend import Backend
from ..runtime.arrays import Array, HostArray
from ..runtime.spill import allocate, evict
from ..solvers.cutout import Cutout
from ..solvers.methods import Method
from ..solvers.problem import Watcher
from .checkpoint import Checkpoint
from .local import Steps, in_turn, side_by_side
from .plan import SMALLEST_SIDE, Plan, quarters
from .tile import Delivery, Tile, Workers, core_of, developed, solve_tile

SHARE_OF_MEMORY = 1 / 16
SEVERAL_FRAMES = 1.5


class Canvas:
    """The output, and the maps that go with it."""

    def __init__(
        self,
        estimates: Estimates,
        method: Method,
        plan: Plan,
        budget: int,
        finished: Iterable[Tile],
        *,
        variance: bool = False,
        light: bool = False,
    ) -> None:
        model = estimates.model
        self._estimates = estimates
        self._model = model
        self._method = method
        self._plan = plan
        limit = SHARE_OF_MEMORY * budget
        self.image = allocate((*plan.output_shape, model.sensor.layout.channels), np.float32, limit)
        self.coverage = allocate(plan.output_shape, np.float32, limit)
        self.rejected = allocate(plan.output_shape, np.float32, limit)
        self.variance = allocate(self.image.shape, np.float32, limit) if variance else None
        self.light = allocate(self.image.shape, np.float32, limit) if light else None
        self.finished: list[Window] = []
        self.history: list[float] = []  # of the tile that converged least, relative to its start
        self.workers = Workers({}, {})
        self._sums = np.zeros(5)  # for the summary
        for tile in (each for each in finished if each.light is not None or not light):
            self._add(tile)
            self.finished.append(tile.core)
        self.resumed = len(self.finished)

    def paint(
        self,
        backend: Backend,
        client: Any,
        checkpoint: Checkpoint | None,
        report: Callable[[float], None],
        preview: Callable[[HostArray, tuple[int, int]], None] | None,
        at_once: int,
    ) -> None:
        """Solve what is not finished: on the cluster if there is a `client`, or here, so many `at_once`."""
        queue = [part for core in self._plan.cores for part in self._unfinished(core)]
        development = self._estimates.development
        delivery = Delivery(
            development, self.variance is not None, self._model.has_gaps, self.light is not None
        )
        for core in [each for each in queue if self._model.has_gaps and not self._touched(each)]:
            queue.remove(core)
            self._add(self._blank(core))
            self.finished.append(core)

        def show(picture: HostArray, core: Window) -> None:
            if preview:
                preview(np.array(picture[..., 0] if picture.shape[2] == 1 else picture), (core.x, core.y))

        def picture_of(core: Window, cutout: Cutout, image: Callable[[], Array]) -> HostArray | None:
            return developed(core_of(image(), core, cutout), development) if preview else None

        def report_done() -> None:
            report(min(self._share(self.finished) + sum(begun.values()), 1))

        def tell(core: Window, fraction: float, picture: HostArray | None) -> None:
            begun[core] = fraction * self._share([core])
            report_done()
            if picture is not None:
                show(picture, core)

        def keep(tile: Tile) -> None:
            if checkpoint and tile.core != Window.whole(self._plan.output_shape):  # the whole is saved next
                checkpoint.add(tile)
            self._add(tile)

        def prepare(core: Window) -> Cutout:
            return self._method.prepared(self._cutout(core), backend)

        def solve(core: Window, cutout: Cutout, watch: Watcher) -> Tile:
            return solve_tile(core, cutout, self._method, delivery, backend, watch)

        begun: dict[Window, float] = {}  # the share of the whole that each unfinished tile has done
        steps = Steps(prepare, solve, picture_of, tell)
        report(self._share(self.finished))
        if client is not None:
            from .cluster import solve_remotely

            outcomes = solve_remotely(
                client, queue, self._cutout, self._method, delivery, backend, self.workers
            )
        elif min(at_once, len(queue)) > 1:
            outcomes = side_by_side(queue, steps, at_once)
        else:
            outcomes = in_turn(queue, steps, ahead=bool(backend.device))
        # A tile is stored while the next is solved. Whatever ends the job, the last one is waited for.
        with ThreadPoolExecutor(1) as writer, closing(outcomes):
            storing = writer.submit(lambda: None)
            for core, tile in outcomes:
                begun.pop(core, None)
                if tile is None:
                    queue[:] = self._shrunk(core, queue)
                    continue
                storing.result()
                storing = writer.submit(keep, tile)
                self.finished.append(core)
                report_done()
                show(tile.picture, core)
                del tile
            storing.result()

    def check_covered(self) -> None:
        if not self._sums[0]:
            raise ValueError(
                "no frame pixel falls on the output: check the transforms, the masks and the region"
            )

    def _add(self, tile: Tile) -> None:
        for whole, part in (
            (self.image, tile.picture),
            (self.coverage, tile.coverage),
            (self.rejected, tile.rejected),
            (self.variance, tile.variance),
            (self.light, tile.light),
        ):
            if whole is not None:
                whole[tile.core.slices] = part
                evict(whole)
        lost = tile.coverage * tile.rejected
        self._sums[4] += tile.aperture_factor * np.count_nonzero(tile.coverage)
        self._sums[:4] += [
            each.sum(dtype=np.float64)
            for each in (tile.coverage, tile.coverage == 0, lost, tile.coverage - lost >= SEVERAL_FRAMES)
        ]
        history = [norm / tile.history[0] for norm in tile.history if tile.history[0]]
        self.history = max(self.history, history, key=lambda norms: norms[-1:])

    def summary(self) -> dict[str, float]:
        coverage, uncovered, rejected, several, factors = self._sums.tolist()
        covered = max(self.coverage.size - uncovered, 1)
        # Gaps that are marked are no part of the picture.
        size = covered if self._model.has_gaps else self.coverage.size
        return {
            "mean_coverage": coverage / size,
            "uncovered_share": uncovered / self.coverage.size,
            "rejected_share": rejected / (coverage or 1),
            "multi_frame_share": several / size,
        } | ({} if self.variance is None else {"aperture_factor": factors / covered})

    def _touched(self, core: Window) -> bool:
        return bool(self._model.motion.touching(core))

    def _blank(self, core: Window) -> Tile:
        picture = np.full((*core.shape, self.image.shape[2]), np.nan, np.float32)
        nothing = np.zeros(core.shape, np.float32)
        return Tile(core, picture, nothing, nothing, [], picture, light=picture)

    def _cutout(self, core: Window) -> Cutout:
        return Cutout.of(self._estimates.reader, self._model, self._plan.with_margin(core), every_frame=False)

    def _share(self, windows: list[Window]) -> float:
        return sum(window.width * window.height for window in windows) / self.coverage.size

    def _unfinished(self, core: Window) -> list[Window]:
        """An earlier run may have finished this tile, or some of its quarters."""
        if core in self.finished:
            return []
        if any(done.clipped(core) == done for done in self.finished):
            return [part for quarter in quarters(core) for part in self._unfinished(quarter)]
        return [core]

    def _shrunk(self, failed: Window, queue: list[Window]) -> list[Window]:
        side = max(failed.shape)
        if side <= SMALLEST_SIDE:
            raise MemoryError(
                "memory ran out even for the smallest tile: close other programs, or use fewer frames"
            )
        warnings.warn(f"memory ran out on a tile of {side} px, so the tiles are halved", stacklevel=2)
        return [
            part
            for core in (failed, *queue)
            for part in (quarters(core) if max(core.shape) > 0.75 * side else [core])
        ]
