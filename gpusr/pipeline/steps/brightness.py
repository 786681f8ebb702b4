"""The step that brings all frames to the reference's brightness."""

from ...estimation.brightness.photometry import match_exposures
from ...estimation.brightness.seams import match_across_seams
from .placing import is_wide_field
from .state import Skipped, State


def match_brightness(state: State) -> Skipped | None:
    request = state.request
    model = state.model
    if request.photometric != "auto" or len(model.frames) == 1 or model.sensor.is_bracket:
        return Skipped("it is turned off, or done")
    with state.progress.stage("matching brightness"):
        if is_wide_field(request, model):
            state.model = match_across_seams(state.reader, model)
        else:
            state.model = match_exposures(state.reader, model, with_shading=request.method == "auto")
    return None
