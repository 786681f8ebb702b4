"""The pipeline: register the frames, model them, solve."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .alignment import find_motion, reference_alone, supplied_motion
from .arrays import HostArray
from .baselines import Baselines
from .burst import Frames, as_burst
from .facts import concerns, gather_facts
from .geometry.lens import Lens
from .memory import budget_in_bytes
from .model import Model
from .operators.backend import Backend
from .operators.optics import psf_kernel
from .options import Options, check_reference, checked_region
from .patches import choose_patches
from .progress import Progress, Reporter
from .registration.models import parameter_counts
from .registration.outcome import Registration
from .registration.photometry import match_brightness
from .request import Request
from .result import Result
from .sensor import Sensor
from .survey import survey
from .tiling.canvas import Canvas
from .tiling.checkpoint import Checkpoint
from .tiling.cluster import connect
from .tiling.plan import check_budget, plan_tiles


def reconstruct(
    frames: Frames,
    transforms: ArrayLike | Registration | None = None,
    *,
    zoom: float = 2.0,
    method: str = "auto",
    damping: float | None = None,
    masks: ArrayLike | None = None,
    reference: int | str | None = None,
    roi: Sequence[int] | None = None,
    motion: str = "auto",
    refine: bool | None = None,
    photometric: str = "auto",
    psf: float | ArrayLike | None = None,
    encoding: str = "linear",
    cfa: str | None = None,
    lens: Lens | None = None,
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    develop: bool = True,
    operator: str = "polygon",
    solver: str = "cg",
    tolerance: float = 1e-3,
    iterations: int = 500,
    backend: str = "auto",
    memory: int | str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Reporter | None = None,
    preview: Callable[[HostArray, tuple[int, int]], None] | None = None,
) -> Result:
    """Make one image of shape (round(h·zoom), round(w·zoom)) from frames (k, h, w) or (k, h, w, c).

    frames       an array, a list of arrays, or the burst that `read_frames` returns
    transforms   (k, 3, 3) from each frame to the reference frame, or what `register` returns; found if None
    method       "auto", "paper", "stack" (the average) or "lanczos" (the reference frame alone)
    damping      λ; "paper" uses 0.05, and "auto" chooses it from the data
    masks        (k, h, w): True, or a weight above 0, where a pixel counts
    reference    the frame that the output overlays, or "auto" for the sharpest; by default the one that
                 the transforms leave unmoved, or else frame 0. One that is named always wins conflicts
    roi          (x, y, width, height) in the reference frame: follow and reconstruct only this
    motion       "auto", "translation", "similarity", "affine" or "homography"
    refine       whether "auto" refits the motion; by default only motion that it found itself
    photometric  "auto" fits each frame a gain and an offset; "none" does not
    psf          optical blur to undo: a Gaussian's σ in frame pixels, or a kernel on the output's grid
    encoding     "srgb" solves in linear light, and encodes the result again
    cfa, lens    the frames' Bayer pattern, such as "RGGB"; a `Lens` whose distortion is removed
    dark, flat   calibration frames, or stacks of them, shaped like the frames
    develop      whether a result from camera raw files gets the sRGB curve, or stays linear
    operator     "polygon", or the paper's "bilinear"
    solver       for "paper": "cg", "lsqr" or "lbfgs", stopping at `tolerance` or after `iterations`
    backend      "auto", "gl", "gl-gather", "cpu" or "reference"
    memory       bytes, or a size such as "4GB", for the arrays; larger jobs are tiled
    workers      start a local cluster of so many processes; or join a dask `scheduler` (address or Client)
    checkpoint   a folder for finished tiles, from which the same call resumes; `Result.save` empties it
    progress     called with a stage's name and the fraction of it that is done
    preview      called with a part of the image as it sharpens, and that part's (x, y) in the output
    """
    options = Options(
        zoom, method, damping, operator, solver, tolerance, iterations,
        motion, refine, photometric, encoding, develop, backend,
    )  # fmt: skip
    sensor = Sensor(as_burst(frames, cfa), masks, dark, flat, encoding)
    check_reference(reference or 0, sensor.burst)
    region, budget = checked_region(roi, sensor.shape, zoom), budget_in_bytes(memory)
    given = None if transforms is None else supplied_motion(transforms, sensor, reference, region, lens)
    request = Request(sensor, region, lens, psf_kernel(psf, zoom), reference, given, options)
    check_budget(budget, sensor, region, options, registering=given is None and method != "lanczos")
    steps, store = Progress(progress), None if checkpoint is None else Checkpoint(Path(checkpoint))

    with Backend(backend, zoom, operator) as engine, connect(workers, scheduler) as client:
        if store and store.exists and (stored := store.load(request.fingerprint)):
            model, finished = Model.from_settings(stored, request), store.tiles()
        else:
            model, finished = _fit(request, _register(request, steps), engine, budget, steps), iter(())
            if store and len(model.plan.cores) > 1:
                store.start(request.fingerprint, model.settings())
        messages = _warned(concerns(model, options))
        canvas = Canvas(model.seen, options, model.tuning, model.plan, budget, finished)
        with steps.stage("solving") as report:
            canvas.paint(engine, client, store if len(model.plan.cores) > 1 else None, report, preview)

    messages += _warned(canvas.finish())
    facts = gather_facts(model, options, engine, canvas, messages, steps.seconds)
    image = canvas.image if sensor.cfa or sensor.burst.frames.ndim == 4 else canvas.image[..., 0]
    baselines = Baselines(model.seen, options)
    return Result(image, canvas.coverage, canvas.rejected, model.registration, facts, baselines, store)


def _register(request: Request, steps: Progress) -> Registration:
    sensor, region, reference = request.sensor, request.region, request.reference or 0
    if request.given:
        return request.given
    if request.options.method == "lanczos":
        return reference_alone(sensor, reference, region)
    with steps.stage("registering") as report:
        return find_motion(sensor, reference, request.options.motion, region, request.lens, report)


def _fit(request: Request, found: Registration, backend: Backend, budget: int, steps: Progress) -> Model:
    """Decide all that tiles must agree on."""
    seen, options = request.observe(found), request.options
    plan = plan_tiles(seen, options, backend, budget)
    photometric = options.photometric == "auto" and len(seen.used) > 1
    if photometric:
        with steps.stage("matching brightness"):
            gains, offsets = match_brightness(
                seen.sensor, seen.used, seen.reference, seen.motion, seen.clipping
            )
            seen = replace(seen, gains=gains, offsets=offsets)
    if options.method != "auto":
        return Model(found, seen, None, plan)
    refine = request.given is None if options.refine is None else options.refine
    models = [found.verdicts[index].motion for index in seen.used]
    parameters = parameter_counts(models, options.motion) if refine else [0] * len(models)
    parts, named = choose_patches(seen, budget), request.reference not in (None, "auto")
    with steps.stage("tuning") as report:
        seen, tuning = survey(
            seen,
            parts,
            backend,
            options.damping,
            parameters,
            report,
            photometric=photometric,
            named_reference=named,
        )
    if refine:
        transforms = found.transforms.copy()
        transforms[seen.used] = seen.motion.transforms / seen.motion.transforms[:, 2:, 2:]
        found = replace(found, transforms=transforms)
    return Model(found, seen, tuning, plan)


def _warned(messages: list[str]) -> list[str]:
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return messages
