"""Each back end against the reference: both products, the dot test, and the paper's solve."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..camera.burst import Burst
from ..camera.reader import Reader
from ..estimation.motion.local_motion import find_flows, moves_locally
from ..geometry.lens import Lens
from ..geometry.window import Window
from ..model.model import Model
from ..operators.backend import GL_BACKENDS, Backend, check_choice
from ..pipeline.alignment import register
from ..pipeline.checks import check_reference, checked_region
from ..pipeline.supplied import sky_motion, supplied_motion
from ..registration.outcome import Registration
from ..runtime.arrays import Array, HostArray, to_host
from ..runtime.memory import budget_in_bytes
from ..runtime.progress import Progress, Reporter
from ..solvers.cutout import Cutout
from ..solvers.paper import PAPER_DAMPING, solve_paper

CANDIDATES = ("cpu", *GL_BACKENDS)
# Relative, in the L2 norm.
LIMITS = {"A x": 1e-4, "A' y": 1e-4, "dot test": 1e-5, "solve": 1e-3}
# The reference stores its matrix: this many weights take about a gigabyte to build.
MOST_WEIGHTS = 2**25


@dataclass(frozen=True)
class Outcome:
    backend: str
    note: str
    errors: dict[str, float] = field(default_factory=dict)  # empty if it could not run
    seconds: dict[str, float] = field(default_factory=dict)
    local_motion: bool = False

    @property
    def mismatch(self) -> bool:
        return any(not error <= LIMITS[name] for name, error in self.errors.items())


def compare_backends(
    frames: Burst,
    transforms: Registration | str | None = None,
    *,
    zoom: float,
    backends: Sequence[str] | None = None,
    masks: HostArray | None = None,
    roi: Sequence[int] | None = None,
    reference: int | str | None = None,
    lens: Lens | None = None,
    local_motion: bool | None = None,
    progress: Reporter | None = None,
) -> list[Outcome]:
    """The reference comes first. A back end that cannot run is an error only if it was asked for."""
    for name in backends or ():
        check_choice("back end to compare", name, CANDIDATES)
    check_reference(reference or 0, frames)
    reader = Reader(frames, masks)
    region = checked_region(roi, reader.shape, zoom)
    sky = None
    if isinstance(transforms, str):
        sky = sky_motion(transforms, reader, reference, lens)
        transforms = sky.registration
    registration = transforms or register(
        frames, reference or 0, masks=masks, roi=roi, lens=lens, progress=progress
    )
    registration = supplied_motion(registration, reader, reference, region, lens)
    model = Model.of(reader, registration, _affordable(region, len(frames), zoom), zoom, lens).on_sky(sky)
    steps = Progress(progress)
    budget = budget_in_bytes(None)
    if local_motion or (local_motion is None and transforms is None and moves_locally(reader, model, budget)):
        with steps.stage("finding local motion") as report:
            model = model.with_frames(flow=find_flows(reader, model, budget, report))
    cutout = Cutout.of(reader, model, Window.whole(model.motion.output_shape))
    outcomes = []
    expected = None
    for name in ("reference", *(backends or CANDIDATES)):
        try:
            with Backend(name, zoom) as backend, steps.stage(f"running {name}"):
                values, dot_error, seconds = backend.run(partial(_measure, cutout, backend))
        except RuntimeError as error:
            if backends:
                raise
            outcomes.append(Outcome(name, str(error)))
            continue
        expected = expected or values
        errors = {key: _relative_error(values[key], expected[key]) for key in values} | {
            "dot test": dot_error
        }
        note = backend.reason if name in GL_BACKENDS else ""
        outcomes.append(Outcome(name, note, errors, seconds, bool(model.motion.flows)))
    return outcomes


def table(outcomes: list[Outcome]) -> list[tuple[str, ...]]:
    timed = outcomes[0].seconds
    rows = [("back end", *(f"{name} error" for name in LIMITS), *(f"{name} ms" for name in timed), "verdict")]
    for outcome in outcomes:
        if not outcome.errors:
            rows.append((outcome.backend, f"not run: {outcome.note}"))
            continue
        errors = (f"{outcome.errors[name]:.1e}" for name in LIMITS)
        times = (f"{1000 * seconds:.1f}" for seconds in outcome.seconds.values())
        rows.append((outcome.backend, *errors, *times, "MISMATCH" if outcome.mismatch else "ok"))
    rows.append(("limit", *(f"{limit:.0e}" for limit in LIMITS.values()), ""))
    notes = {outcome.note for outcome in outcomes if outcome.errors and outcome.note}
    if outcomes[0].local_motion:
        rows.append(("motion", "a mesh for each frame, on top of its homography"))
    return rows + [("OpenGL", note) for note in notes]


def _affordable(region: Window, count: int, zoom: float) -> Window:
    area = MOST_WEIGHTS / (count * (zoom + 1) ** 2)
    if region.width * region.height <= area:
        return region
    part = region.middle(max(8, int(np.sqrt(area))))
    message = (
        f"the reference stores its matrix, so only the middle {part.width}×{part.height} px are compared"
    )
    warnings.warn(message, stacklevel=3)
    return part


def _measure(cutout: Cutout, backend: Backend) -> tuple[dict[str, HostArray], float, dict[str, float]]:
    """The products of seeded noise and the solved image; the dot test's error; and the time of each."""
    with cutout.on(backend) as problem:
        projector = problem.projector
        random = np.random.default_rng(0)
        if not problem.weights.any():
            raise ValueError("no frame pixel falls on the output: check the transforms and the masks")
        channels = 3 if problem.cfa else len(problem.data)
        x, y = (
            random.random(shape, np.float32) for shape in ((channels, *problem.shape), problem.data.shape)
        )
        image = projector.xp.asarray(x)
        frames = projector.xp.asarray(y)
        work: dict[str, Callable[[], Array]] = {
            "A x": lambda: projector.project(image),
            "A' y": lambda: projector.back_project(frames),
            "solve": lambda: solve_paper(problem, PAPER_DAMPING, "cg", 1e-3, 500, lambda *_: None)[0],
        }
        # All kernels compile before the clock starts.
        to_host(projector.back_project(projector.project(image)))
        to_host(solve_paper(problem, PAPER_DAMPING, "cg", 1e-9, 5, lambda *_: None)[0])
        values = {}
        seconds = {}
        for name, step in work.items():
            start = time.perf_counter()
            values[name] = to_host(step())
            seconds[name] = time.perf_counter() - start
    there, back = (
        np.sum(values[name] * other, dtype=np.float64) for name, other in (("A x", y), ("A' y", x))
    )
    return values, float(abs(there - back) / abs(there)), seconds


def _relative_error(values: HostArray, expected: HostArray) -> float:
    return float(np.linalg.norm(values - expected) / (np.linalg.norm(expected) or 1))
