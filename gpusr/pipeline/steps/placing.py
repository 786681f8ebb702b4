"""Steps that find where each frame lies."""

from dataclasses import replace

import numpy as np

from ...camera.pattern import Pattern
from ...camera.reader import Reader
from ...estimation.brightness.bracket import LEAST_RANGE, find_bracket, match_bracket, register_bracket
from ...geometry.window import Window
from ...model.model import Model
from ...patterns.scan import find_scan_offset
from ...patterns.separation import Separation
from ...registration.network import repointed_together
from ...registration.outcome import Registration, keeping, with_repeats_named
from ...registration.sampling import sharpest_frames
from ...registration.sky import repointed
from ...registration.tracking import track
from ...runtime.progress import Progress
from ..alignment import (
    SMALLEST_REGION,
    find_motion,
    place_through_neighbours,
    reference_alone,
    repeated_frames,
)
from ..extent import COMMON, REFERENCE, UNION, is_wide
from ..request import Request
from .start import plain_model
from .state import Skipped, State


def measure_scan_offset(state: State) -> Skipped | None:
    if state.request.method == "lanczos":
        return Skipped("one frame is only enlarged")
    state.model = state.model.with_sensor(scan_offset=find_scan_offset(state.reader))
    return None


def register_frames(state: State) -> None:
    request = state.request
    realigned = request.with_reader(state.reader)
    offset = state.model.sensor.scan_offset
    if bracket := _bracket_model(realigned if request.is_tuned else request, state.progress):
        registration, model = bracket
        state.output = replace(state.output, is_bracket=True)
    else:
        registration, pattern, region = _register(realigned, state.progress)
        model = plain_model(request, registration, region).with_sensor(pattern=pattern)
    state.model = model.with_sensor(scan_offset=offset)
    state.record(registration=registration)
    if is_wide_field(request, model) and (request.local_motion or request.mean_geometry):
        raise ValueError(
            "local motion is followed against the reference, which some of these frames hardly see: "
            "leave it out, or take the frames around one reference"
        )


def keep_sensor_faults(state: State) -> None:
    """Every method registers without the scan offset and the pattern, but only a tuned one takes them out."""
    if not state.request.is_tuned:
        state.model = state.model.with_sensor(scan_offset=None, pattern=Pattern())


def _bracket_model(request: Request, progress: Progress) -> tuple[Registration, Model] | None:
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
    model = plain_model(request, registration, request.region)
    if np.ptp(bracket.stops[model.used]) < np.log2(LEAST_RANGE) or is_wide(
        model.outlines, Window.whole(reader.shape)
    ):
        return None
    with progress.stage("matching brightness"):
        model = match_bracket(reader, model, bracket)
    return (registration, model) if model.stops > np.log2(LEAST_RANGE) else None


def is_wide_field(request: Request, model: Model) -> bool:
    return request.extent not in (REFERENCE, COMMON) and is_wide(model.outlines, request.region)


def _register(request: Request, progress: Progress) -> tuple[Registration, Pattern, Window]:
    """The motion, the pattern that stays with the sensor, and the region in the reference's pixels."""
    reader = request.reader
    region = request.region
    auto = request.is_tuned
    kept = None if request.keep is None else _sharpest(request, progress)
    if request.supplied:
        registration = keeping(request.supplied, kept) if kept else request.supplied
        if repeats := repeated_frames(reader.burst, registration.reference):
            registration = with_repeats_named(
                keeping(registration, set(range(len(reader.burst))) - repeats), repeats
            )
        wide = request.placed_model is not None and is_wide_field(request, request.placed_model)
        if request.sky and request.refine:
            with progress.stage("registering"):
                registration = (
                    repointed_together(request.sky, registration, reader, request.budget)
                    if wide
                    else repointed(request.sky, registration, reader, region)
                )
        if wide or not auto:
            return registration, Pattern(), region
        model = plain_model(request, registration, request.region)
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
