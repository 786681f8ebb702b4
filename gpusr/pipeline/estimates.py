"""From a request to the model that its tiles share: motion, brightness, local motion, tuning and noise."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..camera.pattern import Pattern
from ..camera.reader import Reader
from ..estimation.brightness.bracket import LEAST_RANGE, find_bracket, match_bracket, register_bracket
from ..estimation.brightness.photometry import match_exposures
from ..estimation.brightness.seams import match_across_seams
from ..estimation.field import around_hub, with_tuning_of
from ..estimation.model import Model
from ..estimation.motion.anchor import choose_anchor
from ..estimation.motion.local_motion import find_flow, is_seeing, moves_locally, with_mean_geometry
from ..estimation.noise.probing import measure_noise, stated_noise
from ..estimation.patches import choose_patches, fit_budget
from ..estimation.tune import FIRST_DAMPING, Choices, tune
from ..geometry.extent import union_of
from ..geometry.grid import Grid
from ..geometry.window import Window
from ..operators.backend import Backend
from ..patterns.scan import find_scan_offset
from ..patterns.separation import Separation
from ..registration.models import parameter_counts
from ..registration.network import repointed_together
from ..registration.outcome import Registration, keeping, with_repeats_named
from ..registration.sampling import sharpest_frames
from ..registration.sky import repointed
from ..registration.tracking import track
from ..runtime.arena import Arena, reusing_memory
from ..runtime.progress import Progress
from ..runtime.threads import one_at_a_time
from ..solvers.sample_noise import SampleNoise
from .alignment import (
    SMALLEST_REGION,
    find_motion,
    place_through_neighbours,
    reference_alone,
    repeated_frames,
)
from .extent import COMMON, REFERENCE, UNION, grid_of, is_wide
from .request import Request

# The share of the memory budget that the grey frames may take until the motion is known.
GREY_SHARE = 1 / 8


def estimated(request: Request, backend: Backend, progress: Progress) -> Model:
    """All is measured on the reference frame's own grid, which the output's then replaces."""
    offset = None if request.method == "lanczos" else find_scan_offset(request.reader)
    realigned = request.with_reader(request.reader.realigned(offset))
    # As with the sensor's pattern, every method registers without the offset, but only `auto` takes it out.
    request = realigned if request.is_tuned else request
    with realigned.reader.keeping_greys(GREY_SHARE * request.budget):
        model = _bracket_model(request, progress) or plain_model(request, *_register(realigned, progress))
        grid, wide = grid_of(request.extent, model, request.sky), _is_wide(request, model)
        if wide and (request.local_motion or request.mean_geometry):
            raise ValueError(
                "local motion is followed against the reference, which some of these frames hardly see: "
                "leave it out, or take the frames around one reference"
            )
        if request.photometric == "auto" and len(model.used) > 1 and not model.reader.is_bracket:
            with progress.stage("matching brightness"):
                model = (
                    match_across_seams(model)
                    if wide
                    else match_exposures(model, with_shading=request.method == "auto")
                )
        if request.is_tuned and not wide:
            model = _with_local_motion(request, model, backend, progress)
    if request.is_tuned and wide:
        model = with_tuning_of(_tuned(request, around_hub(model), backend, progress, wide=True), model)
    elif request.is_tuned:
        model = _tuned(request, model, backend, progress, wide=False)
    if request.variance or (request.reject and request.method == "stack"):
        with progress.stage("measuring noise"), reusing_memory(Arena()):
            model = replace(model, noise=stated_noise(model) or _noise(request, model, backend, wide=wide))
    return model.on_grid(grid)


def _bracket_model(request: Request, progress: Progress) -> Model | None:
    """With its motion and exposures, if the frames are a bracket."""
    reader = request.reader
    is_free = request.photometric == "auto" and request.method != "lanczos" and request.keep is None
    if (
        not is_free
        or request.sky
        or min(request.region.shape) < SMALLEST_REGION
        or not (bracket := find_bracket(reader))
    ):
        return None
    registration = request.supplied
    if registration is None:
        frames = sorted(set(range(len(reader.burst))) - repeated_frames(reader.burst, 0))
        reference = int(request.reference or 0) if request.names_reference else bracket.reference(frames)

        def follow(pair: Reader) -> Registration:
            arguments = request.motion, request.region, request.lens, request.budget
            return track(pair, 0, *arguments, lambda _: None, in_part=True, kept=None)

        with progress.stage("registering") as report:
            registration = register_bracket(reader, bracket, frames, reference, follow, report)
    # A frame of another scene, or of another part of a scan, can make a burst look like a bracket.
    model = plain_model(request, registration, Pattern())
    if np.ptp(bracket.stops[model.used]) < np.log2(LEAST_RANGE) or is_wide(
        model.edges, Window.whole(reader.shape)
    ):
        return None
    with progress.stage("matching brightness"):
        model = match_bracket(model, bracket)
    return model if model.stops > np.log2(LEAST_RANGE) else None


def _is_wide(request: Request, model: Model) -> bool:
    return request.extent not in (REFERENCE, COMMON) and is_wide(model.edges, request.region)


def _noise(request: Request, model: Model, backend: Backend, *, wide: bool) -> SampleNoise:
    if wide:
        model = model.on_grid(Grid.over(union_of(model.edges), model.motion.zoom))
    parts = [] if wide else choose_patches(model, request.budget)
    return backend.run(partial(measure_noise, model, parts, backend), divisible=False)


def _with_local_motion(request: Request, model: Model, backend: Backend, progress: Progress) -> Model:
    """Every frame has a mesh, but those that would all stay at zero are never made. That is the fast path."""
    reject, mean = request.reject is not False, request.mean_geometry
    if reject and not request.names_reference and not model.reader.is_bracket:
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


def _tuned(request: Request, model: Model, backend: Backend, progress: Progress, *, wide: bool) -> Model:
    reject, mean = request.reject is not False, request.mean_geometry
    models = [model.registration.verdicts[index].motion for index in model.used]
    # To refit only the frames around a wide field's hub would open its other seams.
    parameters = (
        parameter_counts(models, request.motion) if request.refines and not wide else [0] * len(models)
    )
    damping = None if request.own_prior else request.damping  # With a denoiser, it is that one's strength.
    damping = FIRST_DAMPING if damping is None and model.is_thin else damping
    choices = Choices(
        damping,
        parameters,
        request.psf is None and request.method == "auto" and not model.is_thin,
        reject,
        mean,
        model.scene not in (None, "flat") and not model.motion.flow,
        judges=request.method == "auto",
        find_shake=not wide,
    )
    parts = choose_patches(model, request.budget, shared=wide)
    # An arena and a second thread each buy speed with memory.
    pace = reusing_memory(Arena()) if fit_budget(model, parts, request.budget) else one_at_a_time()
    with progress.stage("tuning") as report, pace:
        return backend.run(partial(tune, model, parts, backend, report, choices), divisible=False)


def _register(request: Request, progress: Progress) -> tuple[Registration, Pattern, Window]:
    """The motion, the pattern that stays with the sensor, and the region in the reference's pixels."""
    reader, region, auto = request.reader, request.region, request.is_tuned
    kept = None if request.keep is None else _sharpest(request, progress)
    if request.supplied:
        registration = keeping(request.supplied, kept) if kept else request.supplied
        if repeats := repeated_frames(reader.burst, registration.reference):
            registration = with_repeats_named(
                keeping(registration, set(range(len(reader.burst))) - repeats), repeats
            )
        wide = request.placed_model is not None and _is_wide(request, request.placed_model)
        if request.sky and request.refine:
            with progress.stage("registering"):
                registration = (
                    repointed_together(request.sky, registration, reader, request.budget)
                    if wide
                    else repointed(request.sky, registration, reader, region)
                )
        if wide or not auto:
            return registration, Pattern(), region
        model = plain_model(request, registration, Pattern())
        registration, pattern = Separation(
            reader,
            region,
            request.budget,
            lambda _, some: model.motion.of_frames([model.used.index(each) for each in some]),
            None,
        ).separated(registration)
        return registration, pattern, region
    reference = kept[0] if kept else request.reference_frame
    if request.method == "lanczos":
        registration, region = reference_alone(reader, reference, region, request.budget)
        return registration, Pattern(), region
    with progress.stage("registering") as report:
        if request.extent == UNION and (
            placed := place_through_neighbours(
                reader, reference, request.motion, request.lens, request.budget, report, kept
            )
        ):
            return placed, Pattern(), region
        registration, pattern, region = find_motion(
            reader,
            reference,
            request.motion,
            region,
            request.lens,
            request.budget,
            report,
            in_part=auto,
            kept=kept,
        )
    return registration, pattern if auto else Pattern(), region


def _sharpest(request: Request, progress: Progress) -> list[int]:
    """The frames to keep. The reference comes first: one that was named or supplied, or else the sharpest."""
    with progress.stage("ranking") as report:
        ranked = sharpest_frames(request.reader, request.region, report)
    ranked = [index for index in ranked if not request.reader.burst.metadata[index].repeats]
    if request.supplied:
        usable = request.supplied.used
        ranked = [request.supplied.reference, *(index for index in ranked if usable[index])]
    elif request.names_reference:
        ranked = [int(request.reference or 0), *ranked]
    return list(dict.fromkeys(ranked))[: request.count]


def plain_model(
    request: Request, registration: Registration, pattern: Pattern, region: Window | None = None
) -> Model:
    model = Model.of(
        request.reader.without(pattern), registration, region or request.region, request.zoom, request.lens
    )
    model = replace(
        model,
        blur=request.blur,
        develop=request.develop,
        binning=request.binning,
        marks_gaps=request.extent != REFERENCE,
        grid_header=request.target and request.target.header,
    )
    if request.kernel is not None and request.kernel.ndim == 3:
        model = replace(model, kernels=list(request.kernel[model.used]))
    else:
        model = replace(model, psf=request.kernel)
    model = model.with_blur(request.blur) if request.blur else model
    model = model.on_sky(request.sky) if request.sky else model
    return model.of_frames([model.reference]) if request.method == "lanczos" else model
