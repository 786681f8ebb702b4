"""The processor seconds that stay on the host when a device solves 16 JPEGs of 12 MP, from files to a TIFF.

The whole job runs at full size, but each tile does only its host's part. Serial seconds are those of the
job's own thread. Parallel ones are the other threads'.
"""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import cv2
import numpy as np

import gpusr
from gpusr.estimation import patch_solver
from gpusr.estimation.motion.refinement import Evidence
from gpusr.estimation.noise import residuals
from gpusr.estimation.validation import halves
from gpusr.geometry.blocks import shift_ranges
from gpusr.geometry.window import Window
from gpusr.operators.backend import Backend
from gpusr.operators.camera import Operators
from gpusr.operators.gl.instances import lay_out
from gpusr.operators.gl.projector import GlProjector
from gpusr.pipeline.files import Job
from gpusr.runtime.gaps import fill_gaps
from gpusr.solvers.cutout import Cutout
from gpusr.solvers.problem import Problem
from gpusr.tiling import canvas, plan
from gpusr.tiling.tile import Tile
from jobs import large_frames
from tables import Rows, print_tables

SHAPE = 3000, 4000
# A tile places its meshes once, and again after each of two refits.
PLACINGS = 3
# What a device does in tuning. `cpu` stands in for it, and its time is left out.
DEVICE_WORK = (
    (patch_solver, "solve_auto"),
    (halves.Half, "__init__"),
    (halves, "improve"),
    (residuals.Samples, "of"),
    (Evidence, "of"),
    (Problem, "average"),
    (Cutout, "samples"),
    (Operators, "_build"),
)


class Clock:
    """Books the time of this thread and of all others to the stage that is running."""

    def __init__(self) -> None:
        self.seconds: dict[str | None, np.ndarray] = defaultdict(lambda: np.zeros(2))
        self._stage = "reading"
        self._last = self._now()

    def turn_to(self, stage: str | None, *_: object) -> str | None:
        before = self._stage
        now = self._now()
        self.seconds[before] += now - self._last
        self._stage = stage
        self._last = now
        return before

    @contextmanager
    def booking(self, stage: str | None) -> Iterator[None]:
        before = self.turn_to(stage)
        yield
        self.turn_to(before)

    def _now(self) -> np.ndarray:
        return np.array([time.thread_time(), time.process_time() - time.thread_time()])


def _seconds(folder: Path, backend: Backend) -> dict[str | None, np.ndarray]:
    clock = Clock()
    random = np.random.default_rng(0)

    def unbooked(work: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object, **options: object) -> object:
            with clock.booking(None):
                return work(*arguments, **options)

        return call

    def solve_tile(core: Window, cutout: Cutout, *_: object) -> Tile:
        """Only what the host does while a device solves. The tile shows a frame, for the writer's sake."""
        footprints = cutout.footprints[0]
        known = np.ones(cutout.patches.shape, bool)
        known[0] = False
        with clock.booking(None):
            planes = np.zeros((1, *cutout.patches.shape), np.float32)
        fill_gaps(planes, known), fill_gaps(planes, known)
        with clock.booking(None):
            picture = cv2.resize(np.moveaxis(cutout.readouts[0].stored[:, 0], 0, -1), core.shape[::-1])
            picture = picture + random.random((*core.shape, 1), np.float32)
            projector = GlProjector(footprints, backend.device, gather=True)
            if footprints.shifts is not None:
                layout = footprints.derived(lay_out, backend.device.context.largest_texture)
                ranges = shift_ranges(footprints.shifts, layout.side).reshape(-1, 4)
        with backend.device.context.current():
            for _ in range(PLACINGS):
                projector._place(
                    projector._instances
                    if footprints.shifts is None
                    else layout.shifted(ranges, cutout.patches.shape)
                )
                if footprints.shifts is None:
                    break
        with clock.booking(None):
            projector.close()
            coverage = np.ones(core.shape, np.float32)
        return Tile(core, picture, coverage, coverage / 100, [])

    def paint(
        self: canvas.Canvas, _: Backend, *rest: object, paint: Callable[..., None] = canvas.Canvas.paint
    ) -> None:
        # With another module than NumPy, the frames are gathered for an upload, as they are for CuPy.
        with mock.patch.object(Backend, "xp", None):
            paint(self, backend, *rest[:-1], 1)

    with ExitStack() as patches:
        for owner, name in DEVICE_WORK:
            patches.enter_context(mock.patch.object(owner, name, unbooked(getattr(owner, name))))
        # A device takes the halves in turn.
        patches.enter_context(mock.patch.object(Backend, "map", lambda _, work, items: [*map(work, items)]))
        patches.enter_context(mock.patch.object(canvas, "solve_tile", solve_tile))
        patches.enter_context(mock.patch.object(canvas.Canvas, "paint", paint))
        patches.enter_context(mock.patch.object(plan, "LARGEST_CPU_SIDE", plan.LARGEST_SIDE))
        Job([folder], options={"backend": "cpu"}).run(folder / "out.tif", force=True, progress=clock.turn_to)
    clock.turn_to(None)
    return clock.seconds


def host_share() -> Rows:
    yield "processor seconds on the host", "flat: serial", "parallel", "with parallax: serial", "parallel"
    gpusr.reconstruct(
        np.stack(list(large_frames(8, (256, 320), parallax=True))), local_motion=True
    )  # compiles
    columns = []
    with Backend("gl-gather") as backend:
        for parallax in (False, True):
            with tempfile.TemporaryDirectory() as folder:
                for number, frame in enumerate(large_frames(16, SHAPE, parallax=parallax)):
                    cv2.imwrite(f"{folder}/{number}.jpg", frame)
                columns.append(_seconds(Path(folder), backend))
    stages = [each for each in columns[1] if each]
    for stage in stages:
        yield stage, *(f"{each:.1f}" for column in columns for each in column[stage])
    yield "all", *(f"{each:.1f}" for column in columns for each in sum(column[stage] for stage in stages))


if __name__ == "__main__":
    print_tables(__doc__, [host_share])
