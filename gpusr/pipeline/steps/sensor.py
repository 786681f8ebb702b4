"""Steps that find what stays with the sensor while the scene moves."""

import numpy as np

from ...camera.pattern import Pattern
from ...estimation.brightness.exposures import NEAR_STOPS
from ...geometry.motion import Motion
from ...geometry.window import Window
from ...patterns.frames import MOST_FRAMES, Frames, spread_over
from ...patterns.hot_pixels import with_hot_pixels_masked
from ...patterns.scan import find_scan_offset
from ...patterns.separation import PROBES, Separation, drifts_along_a_line
from ...registration.outcome import Registration
from .aligning import align_frames
from .start import plain_model
from .state import Skipped, State


def measure_scan_offset(state: State) -> Skipped | None:
    if state.request.method == "lanczos":
        return Skipped("one frame is only enlarged")
    state.model = state.model.with_sensor(scan_offset=find_scan_offset(state.reader))
    return None


def mask_hot_pixels(state: State) -> Skipped | None:
    """Left in, they would seem to move against the scene, and one beside a star would pass for a star."""
    if not state.request.is_tuned:
        return Skipped("the method keeps them")
    model = state.model
    some = model.of_frames(spread_over(list(range(len(model.frames))), MOST_FRAMES))
    frames = Frames(state.reader, some.used, some.motion)
    area = Window.whole(state.reader.shape) if state.graph.is_wide else frames.area
    with state.progress.stage("registering"):
        state.model = model.with_sensor(pattern=with_hot_pixels_masked(frames, area, state.request.budget))
    return None


def notice_bleeding(state: State) -> None:
    """Warns if most frames have bleed trails. Registration ignores them, but the picture keeps some."""
    whole = Window.whole(state.reader.shape)
    probes = spread_over(state.model.used, PROBES)
    if 2 * sum(state.reader.bleed_trails(index, whole) is not None for index in probes) > len(probes):
        state.warn(
            "saturated stars bleed along the sensor's columns, and those trails can stay in the picture: "
            "cover them with --masks, or expose for less time"
        )


def separate_pattern(state: State) -> Skipped | None:
    """Finds overlays, offsets and dust. They pull the motion, which is then found again."""
    request = state.request
    registration = state.findings.registration
    comparable = _frames_for_pattern(state)
    if len(comparable) < PROBES:
        return Skipped(f"it takes {PROBES} frames of one place and one exposure")
    realigns = not request.supplied and not state.network and comparable[0] == registration.reference
    if not realigns and not request.is_tuned:
        return Skipped("the method keeps the pattern")
    region = Window.whole(state.reader.shape) if state.graph.is_wide else state.model.grid.region
    frames = state.candidates

    def motion_of(own: Registration, indices: list[int]) -> Motion:
        model = plain_model(request, own, region)
        return model.motion.of_frames([model.used.index(each) for each in indices])

    separation = Separation(
        state.reader,
        region,
        request.budget,
        comparable,
        motion_of,
        (lambda reader, some: align_frames(state, reader, registration.reference, some or frames))
        if realigns
        else None,
    )
    with state.progress.stage("registering"):
        found, pattern = separation.separated(registration)
    state.model = state.model.with_sensor(pattern=pattern)
    if found is not registration:
        state.place(found)
    if (
        request.is_tuned
        and pattern.has_offsets
        and drifts_along_a_line(state.model.motion.transforms, region)
    ):
        state.warn(
            "the frames drift along one line, so a part of the sensor's pattern stays, as streaks "
            "(walking noise): give --dark, or dither between the exposures"
        )
    return None


def _frames_for_pattern(state: State) -> list[int]:
    """The largest set of frames that show one place at one exposure, by index.

    Their group's key frame is first, if it is among them.
    """
    used = np.array(state.model.used)
    group = max(state.graph.groups, key=lambda each: len(each.members))
    key = int(used[group.key])
    lost = np.setdiff1d(used if state.graph.is_wide else state.candidates, used)  # They may yet be found.
    indices = np.union1d(used[group.members], lost).astype(int)
    exposures = state.exposures
    alike = [index for index in indices.tolist() if not exposures.differ_in_range(key, index)]
    if len(alike) < PROBES:
        stops = exposures.stops[indices]
        near = np.abs(stops[:, None] - stops) < NEAR_STOPS
        alike = indices[near[np.argmax(near.sum(axis=1))]].tolist()
    return sorted(alike, key=lambda index: index != key)


def drop_what_the_method_ignores(state: State) -> None:
    """All methods remove the scan offset and the pattern to register, but only tuned ones from the picture.

    Lanczos needs no frame but the reference.
    """
    if not state.request.is_tuned:
        state.model = state.model.with_sensor(scan_offset=None, pattern=Pattern())
    if state.request.method == "lanczos":
        state.model = state.model.of_frames([state.model.reference])
