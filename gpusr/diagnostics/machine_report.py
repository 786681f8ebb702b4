"""One JSON file on how gpusr runs on this machine, to send to its developers. It holds no user's data."""

import json
import math
import platform
import warnings
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ..camera.burst import as_burst
from ..io.disk.atomic import replacing
from ..pipeline.reconstruction import reconstruct
from ..registration.outcome import Registration
from ..runtime.arrays import HostArray
from ..runtime.faults import in_one_line
from ..runtime.filters import blurred
from ..runtime.progress import Progress, Reporter
from ..version import __version__
from .comparison import CANDIDATES, compare_backends
from .doctor import Finding
from .simulation import photograph, shaky_motion

FORMAT = "gpusr-doctor"
VERSION = 1
FRAMES = 8
# In frame pixels: the side of the timed frames on a GPU, whose fixed costs would rule smaller ones.
SIDE_ON_HARDWARE = 512
# The same where OpenGL is a CPU, or missing.
SIDE_OTHERWISE = 64
PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "opencv", "pyopengl", "glfw", "cupy", "cuda", "nvidia")


def write_report(path: Path, findings: list[Finding], progress: Reporter | None) -> None:
    states = {each.subject: each.state for each in findings}
    steps = Progress(progress)
    side = SIDE_ON_HARDWARE if states.get("GPU") == "ok" else SIDE_OTHERWISE
    random = np.random.default_rng(0)
    names = [name for name in CANDIDATES if f"self-test {name}" in states]
    scene = blurred(random.random((2 * side + 40, 2 * side + 40, 3), np.float32), 1.5) > 0.5
    transforms = shaky_motion(FRAMES, (side, side), random)
    frames = photograph(0.2 + 0.6 * scene, transforms, (side, side), 2, 20)
    frames = np.rint(255 * frames + random.normal(0, 2, frames.shape)).clip(0, 255).astype(np.uint8)
    products = {}
    jobs = {}
    for name in names:
        with steps.stage(f"timing {name}"):
            products[name] = _attempt(partial(_products, frames, transforms, name))
    for name, local_motion in (("flat", False), ("local motion", True)):
        with steps.stage(f"timing a job, {name}"):
            jobs[name] = _attempt(partial(_job, frames, local_motion))
    report = {
        "format": FORMAT,
        "version": VERSION,
        "gpusr": __version__,
        "system": {"platform": platform.platform(), "processor": platform.machine(), "packages": _versions()},
        "findings": [each._asdict() for each in findings],
        "burst": {"shape": frames.shape, "zoom": 2},
        "backends": products,
        "jobs": jobs,
    }
    with replacing(path) as file:
        file.write(json.dumps(report, indent=1).encode())


def _attempt(work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """A failure is what the report is for, so it goes in with the warnings."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            outcome = work()
        except Exception as error:
            outcome = {"failure": f"{type(error).__name__}: {in_one_line(error)}"}
    return outcome | {"warnings": [str(each.message) for each in caught]}


def _products(frames: HostArray, transforms: HostArray, name: str) -> dict[str, Any]:
    outcome = compare_backends(as_burst(frames), Registration.given(transforms), zoom=2, backends=[name])[1]
    # JSON has no NaN.
    errors = {key: error if math.isfinite(error) else None for key, error in outcome.errors.items()}
    return {"note": outcome.note, "seconds": outcome.seconds, "errors": errors, "mismatch": outcome.mismatch}


def _job(frames: HostArray, local_motion: bool) -> dict[str, Any]:
    """The first run may compile."""
    first, second = (reconstruct(frames, local_motion=local_motion).facts for _ in range(2))
    return {"backend": second["backend"], "seconds": second["seconds"], "seconds_at_first": first["seconds"]}


def _versions() -> dict[str, str]:
    named = {each.name or "": each.version for each in metadata.distributions()}
    return {name: named[name] for name in sorted(named) if name.lower().startswith(PACKAGES)}
