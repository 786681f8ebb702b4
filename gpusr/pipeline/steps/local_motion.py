"""Steps that find what moves against the homographies, and whose view of it the result takes."""

from dataclasses import replace

from ...estimation.motion.anchor import choose_anchor
from ...estimation.motion.local_motion import find_flows, is_seeing, moves_locally, to_mean_geometry
from .placing import is_wide_field
from .state import Skipped, State


def choose_the_anchor(state: State) -> Skipped | None:
    request = state.request
    if not request.is_tuned or is_wide_field(request, state.model):
        return Skipped("the method has no anchor")
    if request.reject is False or request.names_reference or state.model.sensor.is_bracket:
        return Skipped("the reference is the anchor")
    state.model = replace(state.model, anchor=choose_anchor(state.reader, state.model, request.budget))
    return None


def follow_local_motion(state: State) -> Skipped | None:
    """Every frame has a mesh, but those that would all stay at zero are never made. That is the fast path."""
    request = state.request
    model = state.model
    mean = request.mean_geometry
    if not request.is_tuned:
        return Skipped("the method follows none")
    if is_wide_field(request, model):
        state.record(scene="flat")
        return Skipped("the field is wide")
    if not (request.local_motion or mean or moves_locally(state.reader, model, request.budget)):
        state.record(scene="flat")
        return None
    state.record(scene="moving")
    if not (request.seeks_local_motion or mean):
        state.model = model.with_frames(
            lacks_mesh=[each != model.anchor for each in range(len(model.frames))]
        )
        return Skipped("it is turned off")
    with state.progress.stage("finding local motion") as report:
        # The air's warps do not add up, and a chain would hand each slip between stripes on to the rest.
        flows = find_flows(state.reader, model, request.budget, report, chained=not mean)
    state.backend.expect_local_motion()
    if is_seeing(flows):
        state.record(scene="seeing")
    if mean:
        to_mean_geometry(flows, model.motion.transforms)
    state.model = replace(model.with_frames(flow=flows), anchor=None if mean else model.anchor)
    return None
