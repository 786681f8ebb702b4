"""What a request will take, before any of its work."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..camera.burst import Burst
from ..geometry.grid import Grid
from ..geometry.homography import Shape
from ..geometry.motion import Motion
from ..operators.backend import Backend
from ..operators.trial import Workload
from ..tiling.plan import Planner
from .extent import REFERENCE
from .request import Request


class Outline(NamedTuple):
    burst: Burst
    output_shape: Shape
    tiles: int
    memory: float  # in bytes
    budget: int
    backend: str
    warnings: list[str]


@contextmanager
def planning(request: Request) -> Iterator[Planner]:
    """With its back end open. A budget that is too small is refused."""
    reader = request.reader
    bent = bool(request.lens or (request.sky and request.sky.distortions))
    workload = Workload(reader.channels, bool(reader.cfa), bent, bool(request.local_motion))
    with Backend(request.backend, request.zoom * request.binning, request.operator, workload) as backend:
        planner = Planner(
            "auto" if request.is_tuned else request.method,
            request.solver,
            reader.channels,
            backend,
            request.budget,
            bool(reader.cfa),
            request.binning,
            variance=request.variance,
        )
        planner.check_budget(
            reader.shape,
            request.count,
            request.region,
            request.zoom,
            registering=request.supplied is None,
            kernel_side=_kernel_side(request),
        )
        yield planner


def _kernel_side(request: Request) -> int:
    return 0 if request.kernel is None else max(request.kernel.shape[-2:])


def outline(request: Request) -> Outline:
    """For frames that do not move. Turns and local motion make the tiles smaller."""
    reader = request.reader
    count = 1 if request.method == "lanczos" else request.count
    motion = Motion(
        np.zeros((count, 3, 3)) + np.eye(3), reader.shape, Grid.over(request.region, request.zoom)
    )
    notes = request.without_effect()
    if request.placed_model:
        motion = request.placed_model.motion
    elif request.extent != REFERENCE:
        notes.append(
            "the size of this extent is known only once the frames are aligned; below is one frame's"
        )
    with planning(request) as planner:
        plan = planner.plan(motion, _kernel_side(request))
        backend = planner.backend
        held = reader.burst.frames.nbytes + 4 * (reader.channels + 2) * float(np.prod(motion.output_shape))
        return Outline(
            reader.burst,
            motion.output_shape,
            len(plan.cores),
            min(held + planner.working_bytes(plan, motion), request.budget),
            request.budget,
            f"{backend.name} ({backend.reason})",
            notes,
        )
