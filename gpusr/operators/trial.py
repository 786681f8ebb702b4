"""A brief race of the back ends on a job's kind of work, whose verdict is kept on disk."""

import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..geometry.footprints import Footprints
from ..geometry.motion import Motion
from ..io.disk.atomic import replacing
from ..runtime.arrays import to_host
from ..runtime.threads import thread_count
from .optics import MosaicProjector
from .projector import Projector

FRAMES = 4
# In output pixels: the side of the trial's image. The fixed costs of a product must not rule.
SIDE = 1536
# What `cpu` takes for a frame pixel of AᵀWA on one core, in steps of a running sum in float64. It is for one
# channel, and for up to four.
CPU_STEPS = 10, 28


class Workload(NamedTuple):
    channels: int = 1
    mosaic: bool = False
    lens: bool = False
    local_motion: bool = False


def trial_footprints(workload: Workload, zoom: float) -> Footprints:
    """A slightly turned burst, with a gentle ripple for a lens or for local motion."""
    side = round(SIDE / zoom)
    transforms = [[[1, -turn, 0], [turn, 1, 0], [0, 0, 1]] for turn in np.linspace(-0.03, 0.03, FRAMES)]
    footprints = Motion.checked(transforms, (side, side), zoom).footprints()
    lattice = np.indices((side + 1,) * 2)
    ripple = np.sin(lattice / 40)
    if workload.lens:
        footprints = replace(footprints, mesh=np.dstack([*(lattice[::-1] + ripple)])[None])
    if workload.local_motion:
        footprints = replace(footprints, shifts=np.array([zoom * ripple] * FRAMES, np.float32))
    return footprints


def measured_seconds(projector: Projector, workload: Workload) -> float:
    """Of one AᵀWA."""
    xp = projector.xp
    footprints = projector.footprints
    if workload.mosaic:
        projector = projector.on_mosaic("RGGB") or MosaicProjector(projector, "RGGB")
    image = xp.ones((workload.channels, *footprints.output_shape), np.float32)
    normal = projector.normal(xp.ones((1, *footprints.frames_shape), np.float32))
    out = image.copy()
    # The first product compiles. Reading a value waits for the device.
    return _best_time(lambda: (normal(image, out), to_host(out[0, 0, :1])))


def estimated_cpu_seconds(workload: Workload, zoom: float) -> float:
    """The same on `cpu`, from this machine's speed. To run it would first take many seconds of compiling."""
    values = np.ones(2**14)
    step = _best_time(lambda: np.cumsum(values)) / len(values)
    steps = CPU_STEPS[0] if workload.channels == 1 else CPU_STEPS[1] * -(-workload.channels // 4)
    return step * steps * FRAMES * (SIDE / zoom) ** 2 * (zoom / 2) / thread_count()


def kept_verdict(key: str) -> dict[str, float] | None:
    """Each back end's seconds, if an earlier trial stored them under this key."""
    seconds = _verdicts().get(key)
    is_sound = isinstance(seconds, dict) and all(
        isinstance(each, int | float) and each > 0 for each in seconds.values()
    )
    return seconds if is_sound else None


def keep_verdict(key: str, seconds: dict[str, float]) -> None:
    """Where no folder can keep it, the next run makes its own trial."""
    with suppress(OSError, RuntimeError):
        _path().parent.mkdir(parents=True, exist_ok=True)
        with replacing(_path()) as file:
            file.write(json.dumps(_verdicts() | {key: seconds}, indent=1).encode())


def _verdicts() -> dict[str, Any]:
    with suppress(OSError, RuntimeError, ValueError, TypeError):
        return dict(json.loads(_path().read_bytes()))
    return {}


def _path() -> Path:
    folder = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(folder or Path.home() / ".cache", "gpusr", "trials.json")


def _best_time(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
