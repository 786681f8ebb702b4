"""The step that brings all frames to the reference's brightness, and recognises a bracket."""

from dataclasses import replace

import numpy as np

from ...estimation.brightness.bracket import fit_bracket, is_bracket
from ...estimation.brightness.exposures import NEAR_STOPS, light_of
from ...estimation.brightness.matching import match_on_graph
from ...model.output import LEAST_OVER_WHITE, OVER_WHITE
from ...runtime.spill import thumbnail
from .state import Skipped, State

NO_RANGE = "the frames are exposed alike, so --bracket adds no range and only changes the tones: leave it out"


def match_brightness(state: State) -> Skipped | None:
    request = state.request
    model = state.model
    if len(model.frames) == 1:
        return Skipped(
            "there is one frame", "--bracket has no effect on one frame" if request.bracket else None
        )
    if request.photometric == "none":
        return Skipped("it is turned off")
    reader = state.reader
    graph = state.graph
    exposures = state.exposures.of_frames(model.used)
    is_suggested = any(exposures.suggest_bracket(group.members) for group in graph.groups)
    with state.progress.stage("matching brightness"):
        if request.bracket or (request.seeks_bracket and is_suggested):
            fitted = fit_bracket(reader, model, graph, exposures)
            if request.bracket or is_bracket(reader, fitted, graph, exposures):
                state.model = fitted
                state.output = replace(state.output, is_bracket=True)
                if fitted.stops < NEAR_STOPS:
                    state.warn(NO_RANGE)
                return None
        state.model = match_on_graph(reader, model, graph, exposures, with_shading=request.method == "auto")
    is_raw_field = reader.burst.metadata[0].camera and graph.is_wide
    if request.seeks_bracket and is_raw_field and _pans_beyond_white(state):
        state.output = replace(state.output, is_bracket=True)
    return None


def match_to_anchor(state: State) -> None:
    """Matches the frames again, or their gains and shadings would hand the reference's cloud on to them."""
    model = state.model
    assert model.anchor is not None
    first, *others = state.graph.groups
    graph = replace(state.graph, groups=[first._replace(key=model.anchor), *others])
    ones = np.ones((len(model.frames), state.reader.channels))
    plain = model.with_frames(gain=ones, offset=0 * ones, shadings=[()] * len(ones)).with_sensor(
        vignetting=None
    )
    exposures = state.exposures.of_frames(model.used)
    with state.progress.stage("matching brightness"):
        state.model = match_on_graph(
            state.reader, plain, graph, exposures, with_shading=state.request.method == "auto"
        )


def _pans_beyond_white(state: State) -> bool:
    """Whether frames beside the reference show more than its white. Developing raw files would clip that."""
    model = state.model
    frames = state.reader.burst.frames
    beside = state.graph.shares_with(model.reference) < 1 / 2
    shares = [
        np.mean(light_of(state.reader, thumbnail(frames[frame.index], 128)) > OVER_WHITE * exposure)
        for frame, exposure, is_beside in zip(model.frames, model.exposures, beside, strict=True)
        if is_beside
    ]
    return bool(sum(shares) > LEAST_OVER_WHITE * len(model.frames))
