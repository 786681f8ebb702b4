"""The pipeline: from a request, by way of a model of the frames and its tiles, to the result."""

import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..estimation.model import Model
from ..geometry.grid import Grid
from ..geometry.window import Window
from ..registration.outcome import registration_from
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
from .estimates import estimated, plain_model
from .facts import concerns_about_frames, concerns_about_solve, gather_facts
from .fingerprint import fingerprint
from .outline import planning
from .request import Request, with_arguments_of
from .result import Result
from .warm_up import compiling_ahead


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
    extent       "reference", "union", "common", or the path of a FITS file whose WCS and shape give the grid
    variance     whether the result also gives each pixel's variance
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
    return fulfil(request, with_light=True)


def fulfil(request: Request, *, with_light: bool) -> Result:
    """Only `with_light` can a result from raw files be saved as DNG, which takes as much memory again."""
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
            canvas = Canvas(
                model,
                _method(request, model),
                plan,
                request.budget,
                finished,
                variance=request.variance,
                light=with_light and bool(sensor.burst.metadata[0].camera),
            )
            with progress.stage("solving") as report:
                canvas.paint(backend, cluster, checkpoint, report, request.preview)

    canvas.check_covered()
    messages += _warned([*canvas.workers.warnings, *concerns_about_solve(request, canvas)])
    facts = gather_facts(request, model, backend, canvas, messages, progress.seconds)
    facts["resumed"] = bool(checkpoint and checkpoint.resumed)
    channels = slice(None) if sensor.cfa or sensor.burst.frames.ndim == 4 else 0
    image, variance = (
        canvas.image[..., channels],
        None if canvas.variance is None else canvas.variance[..., channels],
    )
    return Result(
        image,
        canvas.coverage,
        canvas.rejected,
        model.registration,
        facts,
        model,
        checkpoint,
        variance,
        canvas.light,
    )


@serial_blas()
def _begin(
    request: Request, checkpoint: Checkpoint | None, planner: Planner, progress: Progress
) -> tuple[Model, Plan, Iterable[Tile]]:
    """Estimate all that the tiles must agree on."""
    if checkpoint:
        checkpoint.digest_ahead()
    model = estimated(request, planner.backend, progress)
    plan = replace(planner, shaken=bool(model.kernels)).plan(model.motion, model.kernel_side)
    if checkpoint:
        checkpoint.start(
            document_of(model) | plan.as_document(),
            REVISIONS[request.method],
            model.motion.flow,
            model.sensor.pattern,
        )
    return model, plan, ()


def _resume(request: Request, checkpoint: Checkpoint | None) -> tuple[Model, Plan, Iterable[Tile]] | None:
    """What an earlier run of the same request estimated, and the tiles that it finished."""
    if not checkpoint or not (stored := checkpoint.load(REVISIONS[request.method])):
        return None
    model = plain_model(
        request, registration_from(stored["registration"]), checkpoint.pattern(request.budget)
    )
    # The motion was refined after the extent was taken from it.
    region = Window(*stored.get("region", request.region))
    model = model.on_grid((request.sky and request.sky.grid) or Grid.over(region, request.zoom))
    model = restored(model, stored).with_flow(checkpoint.flow(request.budget))
    return model, Plan.from_document(stored, model.motion.output_shape), checkpoint.tiles(model.development)


def _method(request: Request, model: Model) -> Method:
    if request.method == "stack":
        return Stack(model.tuning, bool(request.reject))
    if model.tuning:
        return Auto(model.tuning)
    if request.method == "paper":
        return Paper(request.damping, request.solver, request.tolerance, request.iterations)
    return Lanczos()


def _warned(messages: list[str]) -> list[str]:
    for message in messages:
        warnings.warn(printable(message), stacklevel=5)
    return messages
