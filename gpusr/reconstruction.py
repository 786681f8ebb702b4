"""The pipeline: register the frames, model them, solve."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import alignment
from .arrays import HostArray
from .burst import Frames, as_burst
from .facts import concerns, gather_facts
from .geometry.lens import Lens
from .geometry.window import Window
from .io.writing import Origin
from .memory import budget_in_bytes
from .model import Model
from .observations import Observations
from .operators.backend import Backend
from .operators.optics import psf_kernel
from .options import Options, check_reference, checked_region
from .progress import Progress, Reporter
from .registration.models import MODELS
from .registration.outcome import Registration
from .result import Result
from .sensor import Sensor
from .survey import survey
from .tiling.canvas import Canvas
from .tiling.checkpoint import Checkpoint, fingerprint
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
                 the transforms leave unmoved, or else frame 0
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
        zoom,
        method,
        damping,
        operator,
        solver,
        tolerance,
        iterations,
        motion,
        refine,
        photometric,
        encoding,
        develop,
        backend,
    )
    burst, budget, steps = as_burst(frames, masks, cfa), budget_in_bytes(memory), Progress(progress)
    check_reference(reference or 0, burst)
    sensor = Sensor(burst, dark, flat, encoding)
    region, kernel = checked_region(roi, sensor.shape, zoom), None if psf is None else psf_kernel(psf, zoom)
    if kernel is not None and method in ("stack", "lanczos"):
        raise ValueError(f"the {method} method cannot undo blur: leave out the PSF, or use auto or paper")
    given = (
        None if transforms is None else alignment.supplied_motion(transforms, sensor, reference, region, lens)
    )
    check_budget(budget, sensor, region, options, registering=given is None and method != "lanczos")
    store = None if checkpoint is None else Checkpoint(Path(checkpoint))

    @cache
    def digest() -> str:
        motion_given = (given.transforms, given.verdicts, given.reference) if given else (reference or 0,)
        cameras = [each.camera for each in burst.metadata]
        return fingerprint(
            [
                burst.frames,
                burst.masks,
                burst.cfa,
                cameras,
                sensor.dark,
                sensor.flat,
                kernel,
                lens,
                region,
                options,
                *motion_given,
            ]
        )

    with Backend(backend, zoom, operator) as engine, connect(workers, scheduler) as client:
        if stored := store.load(digest()) if store and store.exists else None:
            seen = alignment.observe(sensor, Model.stored_registration(stored), region, lens, kernel, options)
            model = Model.from_settings(stored, seen)
        else:
            found = given or _register(sensor, reference or 0, region, lens, options, steps)
            seen = alignment.observe(sensor, found, region, lens, kernel, options)
            model = _fit(
                found,
                seen,
                options,
                engine,
                budget,
                steps,
                refine=given is None if refine is None else refine,
            )
            if store and len(model.plan.cores) > 1:
                store.start(digest(), model.settings())
        messages = concerns(model, options)
        for message in messages:
            warnings.warn(message, stacklevel=2)
        canvas = Canvas(model.seen, options, model.tuning, model.plan, budget)
        for tile in store.tiles() if store and stored else ():
            canvas.add(tile)
        resumed = len(canvas.finished)
        with steps.stage("solving") as report:
            shown = preview and _in_input_units(preview, model, options)
            canvas.paint(engine, client, store if len(model.plan.cores) > 1 else None, report, shown)
    return _finish(
        model, options, engine, canvas, store, messages, {"resumed_tiles": resumed, "seconds": steps.seconds}
    )


def _register(
    sensor: Sensor, reference: int | str, region: Window, lens: Lens | None, options: Options, steps: Progress
) -> Registration:
    if options.method == "lanczos":
        return alignment.reference_alone(sensor, alignment.chosen_reference(sensor, reference, region))
    with steps.stage("registering") as report:
        return alignment.find_motion(sensor, reference, options.motion, region, lens, report)


def _fit(
    found: Registration,
    seen: Observations,
    options: Options,
    backend: Backend,
    budget: int,
    steps: Progress,
    *,
    refine: bool,
) -> Model:
    """Decide all that tiles must agree on."""
    plan, tuning = plan_tiles(seen, options, backend, budget), None
    photometric = options.photometric == "auto" and len(seen.used) > 1
    if photometric:
        with steps.stage("matching brightness"):
            seen = alignment.with_matched_brightness(seen)
    if options.method == "auto":
        models = [found.verdicts[index].motion for index in seen.used]
        fullest = max(
            (MODELS[model] for model in models if model in MODELS), default=MODELS.get(options.motion, 8)
        )
        parameters = [MODELS.get(model, fullest) * refine for model in models]
        with steps.stage("tuning") as report:
            seen, tuning = survey(seen, backend, options.damping, parameters, photometric, report)
        if refine:
            transforms = found.transforms.copy()
            transforms[seen.used] = seen.motion.transforms / seen.motion.transforms[:, 2:, 2:]
            found = replace(found, transforms=transforms)
    return Model(found, seen, tuning, plan)


def _finish(
    model: Model,
    options: Options,
    backend: Backend,
    canvas: Canvas,
    store: Checkpoint | None,
    messages: list[str],
    run: dict[str, Any],
) -> Result:
    sensor, found = model.seen.sensor, model.registration
    if not canvas.summary()["mean_coverage"]:
        raise ValueError(
            "no frame pixel falls on the output: check the transforms' direction, the masks and the region"
        )
    if options.method == "paper" and canvas.history[-1:] > [2 * options.tolerance]:
        messages.append(
            f"the solver stopped at a residual of {canvas.history[-1]:.1g}: allow more iterations, or raise λ"
        )
        warnings.warn(messages[-1], stacklevel=3)
    brightening = sensor.restore(canvas.image, found.reference, develop=options.develop)
    facts = gather_facts(model, options, backend, canvas, messages, brightening) | run
    burst = sensor.burst
    inputs = {each.path for each in burst.metadata if each.path}
    origin = Origin(
        sensor.sample_type, burst.metadata[found.reference], inputs, options.zoom, model.seen.motion.region
    )
    image = canvas.image if burst.cfa or burst.frames.ndim == 4 else canvas.image[..., 0]
    return Result(image, canvas.coverage, canvas.rejected, found, facts, origin, model.seen, options, store)


def _in_input_units(
    preview: Callable[[HostArray, tuple[int, int]], None], model: Model, options: Options
) -> Callable[[HostArray, Window], None]:
    def show(working: HostArray, part: Window) -> None:
        image = np.array(working, np.float32)
        model.seen.sensor.restore(image, model.registration.reference, develop=options.develop)
        preview(image[..., 0] if image.shape[2] == 1 else image, (part.x, part.y))

    return show
