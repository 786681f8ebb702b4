"""The pipeline: from a request, by way of a model of the frames and its tiles, to the result."""

import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..estimation.findings import Estimates, Findings
from ..geometry.grid import Grid
from ..geometry.window import Window
from ..runtime.printable import printable
from ..runtime.progress import Progress
from ..runtime.threads import serial_blas
from ..solvers.censoring import REACH_OF_SHARES
from ..solvers.methods import REVISIONS, Auto, Lanczos, Method, Paper, Stack
from ..tiling.canvas import Canvas
from ..tiling.checkpoint import Checkpoint
from ..tiling.cluster import connect
from ..tiling.plan import Plan, Planner
from ..tiling.tile import Tile
from .estimation import estimate
from .facts import concerns_about_frames, concerns_about_solve, gather_facts
from .fingerprint import fingerprint
from .outline import planning
from .request import Request, with_arguments_of
from .result import Result
from .steps.start import plain_model, plain_output
from .warm_up import compiling_ahead


@with_arguments_of(Request)
def reconstruct(request: Request) -> Result:
    """Make one sharper, larger image from the frames of a burst.

    Parameters
    ----------
    frames : (k, h, w) or (k, h, w, c) array, list of arrays, or Burst
        In any units. Colours are in RGB order.
    transforms : (k, 3, 3) array, Registration or "wcs", optional
        From each frame to the reference frame, or by the FITS frames' world coordinates. By default they are
        found.
    zoom : float
        Output pixels across one frame pixel, from 1 to 32.
    method : str
        "auto"; "paper", the paper's damped least squares; "stack", the average; or "lanczos", one frame
        enlarged.
    damping : float, optional
        λ, the prior's weight. "paper" takes 0.05, and "auto" chooses it. With a denoiser it is a factor on
        that one's weight, by default 1.
    denoiser : callable, optional
        `denoiser(image, sigma)` takes the place of the prior of "auto". It gets a float32 NumPy image (H, W)
        or (H, W, c) of one tile, and one frame's noise, both in the frames' units. It returns an image like
        it.
    masks : (k, h, w) or (h, w) array, optional
        True where a pixel counts, or its inverse variance at any scale.
    reference : int or str, optional
        The frame that the output overlays, "auto" for the sharpest, or "mean" for the frames' mean geometry.
        By default it is the one that the transforms leave unmoved, or the first sound one. One that is named
        wins where frames disagree, but for its own thin outliers.
    roi : (x, y, width, height), optional
        In pixels of the reference, or of a soft first frame that gives way. Only this is followed and shown.
    extent : str or path
        "reference", "union", "common", or a FITS file whose WCS and shape give the grid and the zoom.
    keep : int or str, optional
        Use only so many of the sharpest frames, or a share such as "10%".
    motion : str
        "auto", "translation", "similarity", "affine" or "homography".
    refine : bool, optional
        Whether the motion is refitted to the image. By default only motion that was found is.
    local_motion : bool, optional
        Whether depth and moving things are followed. By default "auto" does so where the frames show any,
        unless `motion` names a model, `refine` is False, or they are placed by their WCS.
    reject : bool, optional
        True makes "stack" drop outliers. False makes "auto" keep a meteor that only the reference shows.
    photometric : str
        "auto" fits each frame a gain and an offset, and recognises a bracket; "none" does neither.
    bracket : bool, optional
        True merges the exposures into linear light, and False keeps the frames' units. By default they are a
        bracket if they differ by about a stop, most do not share one, and the longer ones clip.
    psf : float, (m, n) array or (k, m, n) array, optional
        The blur to undo: a Gaussian's σ in frame pixels, a kernel with odd sides in output pixels, or one
        such kernel for each frame. By default "auto" measures it, and 0 means none. Only kernels for
        each frame also take the place of the frames' measured shake.
    sharpen : float
        How sharp the result of "auto" looks: 1 is clearly crisper, −1 clearly softer, and 3 either way is the
        most. It draws no halos or noise, adds no detail, and is not for photometry.
    encoding : str
        "srgb" solves in linear light, and encodes the result again; "linear" takes the values as they are.
    cfa : str, optional
        The frames' Bayer pattern, such as "RGGB", or "none". By default it is the files'.
    lens : Lens, optional
        Its distortion is removed.
    dark, flat : array or Burst, optional
        Calibration frames, or stacks of them, shaped like the frames.
    develop : bool
        Whether a result from camera raw files gets the sRGB curve, or stays linear.
    variance : bool
        Whether the result also gives each pixel's variance.
    operator : str
        "polygon", or the paper's "bilinear".
    solver, tolerance, iterations
        For "paper": "cg", "lsqr" or "lbfgs"; the relative residual to stop at; and the most steps.
    backend : str
        "auto", "gl", "gl-gather", "cpu" or "reference".
    memory : int or str, optional
        The budget for arrays, in bytes or as a size such as "4GB". By default it is 70 % of what is free.
    workers, scheduler : optional
        The number of processes of a local cluster to start; or a dask scheduler's address or Client.
    checkpoint : path, optional
        A folder for the work so far, from which the same call resumes. `Result.save` empties it.
    progress : callable, optional
        Called with a stage's name and the fraction of it that is done.
    preview : callable, optional
        Called with a part of the image as it sharpens, and that part's (x, y) in the output.

    Returns
    -------
    Result
        Its image has the shape (round(h·zoom), round(w·zoom)), unless `roi` or `extent` gives another.

    Raises
    ------
    ValueError
        If the frames or an option cannot be used. The message names the cause and the fix.
    MemoryError
        If `memory` is too small, with the figure that is needed.
    RuntimeError
        If the back end that was named cannot run.

    Warns
    -----
    UserWarning
        Of each frame that is left out, and of options that have no effect.

    Examples
    --------
    >>> from scipy import ndimage
    >>> scene = ndimage.gaussian_filter(np.random.default_rng(0).random((97, 97)), 1)
    >>> shifted = [scene[y : y + 96, x : x + 96] for y, x in np.ndindex(2, 2)]
    >>> frames = [each.reshape(48, 2, 48, 2).mean(axis=(1, 3)) for each in shifted]
    >>> result = gpusr.reconstruct(frames, zoom=2, psf=0)
    >>> result.image.shape, result.transforms[3, :2, 2].round(1).tolist()
    ((96, 96), [0.5, 0.5])
    """
    return fulfil(request, with_light=True)


def fulfil(request: Request, *, with_light: bool) -> Result:
    """Only `with_light` can a result from raw files be saved as DNG, which takes as much memory again."""
    reader = request.reader
    progress = Progress(request.progress)
    checkpoint = None
    if request.checkpoint is not None:
        _ = request.denoiser_digest  # The user's function must not be called from the thread that digests.
        checkpoint = Checkpoint(Path(request.checkpoint), partial(fingerprint, request))

    with checkpoint.held() if checkpoint else nullcontext(), planning(request) as planner:
        backend = planner.backend
        messages = _warned(request.without_effect())
        with (
            compiling_ahead(backend.name, request.method, reader.channels),
            connect(request.workers, request.scheduler) as cluster,
        ):
            estimates, plan, finished = _resume(request, checkpoint) or _begin(
                request, checkpoint, planner, progress
            )
            model = estimates.model
            if model.motion.flows:
                backend.expect_local_motion()
            messages += _warned([*concerns_about_frames(request, estimates), *estimates.findings.warnings])
            canvas = Canvas(
                estimates,
                _method(request, estimates),
                plan,
                request.budget,
                finished,
                variance=request.variance,
                light=with_light and bool(reader.burst.metadata[0].camera),
            )
            # The user's denoiser need not be safe to call from other threads.
            at_once = 1 if request.own_prior else planner.tiles_at_once(plan, model.motion)
            with progress.stage("solving") as report:
                canvas.paint(backend, cluster, checkpoint, report, request.preview, at_once)

    canvas.check_covered()
    messages += _warned([*canvas.workers.warnings, *concerns_about_solve(request, canvas)])
    facts = gather_facts(request, estimates, backend, canvas, messages, progress.seconds)
    facts["resumed"] = bool(checkpoint and checkpoint.resumed)
    channels = slice(None) if reader.cfa or reader.burst.frames.ndim == 4 else 0
    image = canvas.image[..., channels]
    variance = None if canvas.variance is None else canvas.variance[..., channels]
    return Result(
        image,
        canvas.coverage,
        canvas.rejected,
        estimates.findings.registration,
        facts,
        estimates,
        checkpoint,
        variance,
        canvas.light,
    )


@serial_blas()
def _begin(
    request: Request, checkpoint: Checkpoint | None, planner: Planner, progress: Progress
) -> tuple[Estimates, Plan, Iterable[Tile]]:
    """Estimate all that the tiles must agree on."""
    if checkpoint:
        checkpoint.digest_ahead()
    estimates = estimate(request, planner.backend, progress)
    model = estimates.model
    reach = model.kernel_side
    if request.method == "stack" and model.mixes_exposures:  # Its weights fade around each highlight.
        reach += round(REACH_OF_SHARES * model.grid.zoom)
    plan = replace(planner, shaken=bool(model.kernels)).plan(model.motion, reach)
    if checkpoint:
        checkpoint.start(
            estimates.as_document() | plan.as_document(),
            REVISIONS[request.method],
            model.motion.flows,
            model.sensor.pattern,
        )
    return estimates, plan, ()


def _resume(request: Request, checkpoint: Checkpoint | None) -> tuple[Estimates, Plan, Iterable[Tile]] | None:
    """What an earlier run of the same request estimated, and the tiles that it finished."""
    if not checkpoint or not (stored := checkpoint.load(REVISIONS[request.method])):
        return None
    findings = Findings.from_document(stored["findings"])
    # The region is stored because the motion was refined after the extent was taken from it.
    region = Window(*stored["model"]["region"] or request.region)
    grid = (request.sky and request.sky.grid) or Grid.over(region, request.zoom)
    model = replace(plain_model(request, findings.registration, request.region), grid=grid)
    model = model.of_frames([model.reference]) if request.method == "lanczos" else model
    model = model.restored(
        stored["model"], checkpoint.flows(request.budget), checkpoint.pattern(request.budget)
    )
    output = plain_output(request).restored(stored["output"])
    estimates = Estimates(model.corrected(request.reader), model, findings, output)
    return estimates, Plan.from_document(stored, grid.shape), checkpoint.tiles(estimates.development)


def _method(request: Request, estimates: Estimates) -> Method:
    if request.method == "stack":
        return Stack(bool(request.reject))
    if request.method == "auto":
        reject = request.reject is not False
        strength = request.damping or 1
        return Auto(estimates.output, reject, request.own_prior, strength, request.sharpen)
    if request.method == "paper":
        return Paper(request.damping, request.solver, request.tolerance, request.iterations)
    return Lanczos()


def _warned(messages: list[str]) -> list[str]:
    for message in messages:
        warnings.warn(printable(message), stacklevel=5)
    return messages
