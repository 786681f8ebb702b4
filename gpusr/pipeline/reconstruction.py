"""The pipeline: from a request, by way of a model of the frames and its tiles, to the result."""

import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..camera.pattern import Pattern
from ..estimation.anchor import choose_anchor
from ..estimation.local_motion import find_flow, is_seeing, moves_locally, with_mean_geometry
from ..estimation.model import Model
from ..estimation.patches import choose_patches
from ..estimation.photometry import match_exposures
from ..estimation.tune import Choices, tune
from ..operators.backend import Backend
from ..patterns.separation import Separation
from ..registration.models import parameter_counts
from ..registration.outcome import Registration, keeping, registration_from, with_repeats_named
from ..registration.sampling import sharpest_frames
from ..registration.sky import repointed
from ..runtime.printable import printable
from ..runtime.progress import Progress
from ..runtime.threads import serial_blas
from ..solvers.methods import REVISIONS, Auto, Lanczos, Method, Paper, Stack
from ..tiling.canvas import Canvas
from ..tiling.checkpoint import Checkpoint
from ..tiling.cluster import connect
from ..tiling.documents import document_of, restored
from ..tiling.plan import Plan, Planner
from ..tiling.tile import Tile
from .alignment import find_motion, reference_alone, repeated_frames
from .facts import concerns_about_frames, concerns_about_solve, gather_facts
from .fingerprint import fingerprint
from .outline import planning
from .request import Request, with_arguments_of
from .result import Result
from .warm_up import compiling_ahead

# The share of the memory budget that the grey frames may take until the motion is known.
GREY_SHARE = 1 / 8


@with_arguments_of(Request)
def reconstruct(request: Request) -> Result:
    """Make one image of shape (round(h·zoom), round(w·zoom)) from frames (k, h, w) or (k, h, w, c).

    frames       an array, a list of arrays, or the burst that `read_frames` returns
    transforms   (k, 3, 3) from each frame to the reference frame, what `register` returns, or "wcs" for
                 the world coordinates of FITS frames; found if None
    zoom         output pixels across one frame pixel, from 1 to 32
    method       "auto", "paper", "stack" (the average) or "lanczos" (the reference frame alone)
    damping      λ; "paper" uses 0.05, and "auto" chooses it from the data
    masks        (k, h, w): True where a pixel counts, or its inverse variance at any scale
    reference    the frame that the output overlays, or "auto" for the sharpest; by default the one that
                 the transforms leave unmoved, or the first sound one. One that is named wins conflicts,
                 but for its own outliers. "mean" gives the frames' mean geometry, for seeing
    reject       False keeps a thin thing that only the reference shows, such as a meteor
    roi          (x, y, width, height) in the reference frame: follow and reconstruct only this
    keep         use only the sharpest frames: a number, or a share such as "10%"
    motion       "auto", "translation", "similarity", "affine" or "homography"
    refine       whether "auto" refits the motion, and finds each colour's place; by default only for
                 motion that it found itself
    local_motion whether "auto" follows depth and moving things; by default where the frames show any,
                 unless `motion` names a model or the motion is not refitted
    photometric  "auto" fits each frame a gain and an offset; "none" does not
    psf          optical blur to undo: a Gaussian's σ in frame pixels, a kernel on the output's grid,
                 or one such kernel for each frame; by default "auto" measures it, and 0 means none
    encoding     "srgb" solves in linear light, and encodes the result again
    cfa, lens    the frames' Bayer pattern, such as "RGGB"; a `Lens` whose distortion is removed
    dark, flat   calibration frames, or stacks of them, shaped like the frames
    develop      whether a result from camera raw files gets the sRGB curve, or stays linear
    operator     "polygon", or the paper's "bilinear"
    solver       for "paper": "cg", "lsqr" or "lbfgs", stopping at `tolerance` or after `iterations`
    backend      "auto", "gl", "gl-gather", "cpu" or "reference"
    memory       bytes, or a size such as "4GB", for the arrays; larger jobs are tiled
    workers      start a local cluster of so many processes; or join a dask `scheduler` (address or Client)
    checkpoint   a folder for the work so far, from which the same call resumes; `Result.save` empties it
    progress     called with a stage's name and the fraction of it that is done
    preview      called with a part of the image as it sharpens, and that part's (x, y) in the output
    """
    sensor, progress = request.sensor, Progress(request.progress)
    checkpoint = None
    if request.checkpoint is not None:
        checkpoint = Checkpoint(Path(request.checkpoint), partial(fingerprint, request))

    with checkpoint.held() if checkpoint else nullcontext(), planning(request) as planner:
        backend, messages = planner.backend, _warned(request.without_effect())
        with (
            compiling_ahead(backend.name, request.method, sensor.channels),
            connect(request.workers, request.scheduler) as cluster,
        ):
            model, plan, finished = _resume(request, checkpoint) or _begin(
                request, checkpoint, planner, progress
            )
            if model.motion.flow:
                backend.expect_local_motion()
            messages += _warned(concerns_about_frames(request, model))
            canvas = Canvas(model, _method(request, model), plan, request.budget, finished)
            with progress.stage("solving") as report:
                canvas.paint(backend, cluster, checkpoint, report, request.preview)

    canvas.finish()
    messages += _warned([*canvas.workers.warnings, *concerns_about_solve(request, canvas)])
    facts = gather_facts(request, model, backend, canvas, messages, progress.seconds)
    facts["resumed"] = bool(checkpoint and checkpoint.resumed)
    image = canvas.image if sensor.cfa or sensor.burst.frames.ndim == 4 else canvas.image[..., 0]
    return Result(image, canvas.coverage, canvas.rejected, model.registration, facts, model, checkpoint)


@serial_blas()
def _begin(
    request: Request, checkpoint: Checkpoint | None, planner: Planner, progress: Progress
) -> tuple[Model, Plan, Iterable[Tile]]:
    """Estimate all that the tiles must agree on."""
    if checkpoint:
        checkpoint.digest_ahead()
    with request.sensor.keeping_greys(GREY_SHARE * request.budget):
        model = _plain_model(request, *_register(request, progress))
        if request.photometric == "auto" and len(model.used) > 1:
            with progress.stage("matching brightness"):
                model = match_exposures(model, with_shading=request.method == "auto")
        if request.method == "auto":
            model = _with_local_motion(request, model, planner.backend, progress)
    if request.method == "auto":
        model = _tuned(request, model, planner.backend, progress)
    plan = replace(planner, shaken=bool(model.kernels)).plan(model.motion, model.kernel_side)
    if checkpoint:
        checkpoint.start(
            document_of(model) | plan.as_document(),
            REVISIONS[request.method],
            model.motion.flow,
            model.sensor.pattern,
        )
    return model, plan, ()


def _with_local_motion(request: Request, model: Model, backend: Backend, progress: Progress) -> Model:
    """Every frame has a mesh, but those that would all stay at zero are never made. That is the fast path."""
    reject, mean = request.reject is not False, request.mean_geometry
    if reject and not request.names_reference:
        model = replace(model, anchor=choose_anchor(model, request.budget))
    moves = request.local_motion or mean or moves_locally(model, request.budget)
    model = replace(model, scene="moving" if moves else "flat")
    if moves and (request.seeks_local_motion or mean):
        with progress.stage("finding local motion") as report:
            # The air's warps do not add up, and a chain would hand each slip between stripes on to the rest.
            flow = find_flow(model, request.budget, report, chained=not mean)
        backend.expect_local_motion()
        model = replace(model, scene="seeing") if is_seeing(flow) else model
        model = model.with_flow(with_mean_geometry(flow, model.motion.transforms) if mean else flow)
    return model


def _tuned(request: Request, model: Model, backend: Backend, progress: Progress) -> Model:
    reject, mean = request.reject is not False, request.mean_geometry
    models = [model.registration.verdicts[index].motion for index in model.used]
    parameters = parameter_counts(models, request.motion) if request.refines else [0] * len(models)
    choices = Choices(
        request.damping,
        parameters,
        request.psf is None,
        reject,
        mean,
        model.scene != "flat" and not model.motion.flow,
    )
    with progress.stage("tuning") as report:
        work = partial(tune, model, choose_patches(model, request.budget), backend, report, choices)
        return backend.run(work, divisible=False)


def _resume(request: Request, checkpoint: Checkpoint | None) -> tuple[Model, Plan, Iterable[Tile]] | None:
    """What an earlier run of the same request estimated, and the tiles that it finished."""
    if not checkpoint or not (stored := checkpoint.load(REVISIONS[request.method])):
        return None
    model = _plain_model(
        request, registration_from(stored["registration"]), checkpoint.pattern(request.budget)
    )
    model = restored(model, stored).with_flow(checkpoint.flow(request.budget))
    return model, Plan.from_document(stored, model.motion.output_shape), checkpoint.tiles(model.development)


def _register(request: Request, progress: Progress) -> tuple[Registration, Pattern]:
    """The motion, and the pattern that stays with the sensor."""
    sensor, region, auto = request.sensor, request.region, request.method == "auto"
    kept = None if request.keep is None else _sharpest(request, progress)
    if request.supplied:
        registration = keeping(request.supplied, kept) if kept else request.supplied
        if repeats := repeated_frames(sensor.burst, registration.reference):
            registration = with_repeats_named(
                keeping(registration, set(range(len(sensor.burst))) - repeats), repeats
            )
        if request.sky and request.refine:
            with progress.stage("registering"):
                registration = repointed(request.sky, registration, sensor, region)
        if not auto:
            return registration, Pattern()
        model = _plain_model(request, registration, Pattern())
        return Separation(
            sensor,
            region,
            request.budget,
            lambda _, some: model.motion.of_frames([model.used.index(each) for each in some]),
            None,
        ).separated(registration)
    reference = kept[0] if kept else request.reference_frame
    if request.method == "lanczos":
        return reference_alone(sensor, reference, region), Pattern()
    with progress.stage("registering") as report:
        registration, pattern = find_motion(
            sensor,
            reference,
            request.motion,
            region,
            request.lens,
            request.budget,
            report,
            in_part=auto,
            kept=kept,
        )
    return registration, pattern if auto else Pattern()


def _sharpest(request: Request, progress: Progress) -> list[int]:
    """The frames to keep. The reference comes first: one that was named or supplied, or else the sharpest."""
    with progress.stage("ranking") as report:
        ranked = sharpest_frames(request.sensor, request.region, report)
    ranked = [index for index in ranked if not request.sensor.burst.metadata[index].repeats]
    if request.supplied:
        usable = request.supplied.used
        ranked = [request.supplied.reference, *(index for index in ranked if usable[index])]
    elif request.names_reference:
        ranked = [int(request.reference or 0), *ranked]
    return list(dict.fromkeys(ranked))[: request.count]


def _plain_model(request: Request, registration: Registration, pattern: Pattern) -> Model:
    model = Model.of(
        request.sensor.without(pattern), registration, request.region, request.zoom, request.lens
    )
    model = replace(model, blur=request.blur, develop=request.develop, binning=request.binning)
    if request.kernel is not None and request.kernel.ndim == 3:
        model = replace(model, kernels=list(request.kernel[model.used]))
    else:
        model = replace(model, psf=request.kernel)
    model = model.with_blur(request.blur) if request.blur else model
    model = model.on_sky(request.sky) if request.sky else model
    return model.reference_alone() if request.method == "lanczos" else model


def _method(request: Request, model: Model) -> Method:
    if model.tuning:
        return Auto(model.tuning)
    if request.method == "paper":
        return Paper(request.damping, request.solver, request.tolerance, request.iterations)
    return Stack() if request.method == "stack" else Lanczos()


def _warned(messages: list[str]) -> list[str]:
    for message in messages:
        warnings.warn(printable(message), stacklevel=4)
    return messages
