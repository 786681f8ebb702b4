"""Steps that find what moves against the homographies, and whose view of it the result takes."""

from dataclasses import replace

from ...estimation.motion.anchor import choose_anchor
from ...estimation.motion.local_motion import (
    find_flows,
    followed_by,
    is_seeing,
    moves_locally,
    to_mean_geometry,
)
from ...estimation.patches import around
from ...geometry.flow import Flow
from ...model.model import Model
from ...registration.graph import Group
from ...registration.sources import is_star_field
from .brightness import match_to_anchor
from .state import Skipped, State

TWO_MOTIONS = (
    "the region holds two motions, as a comet among stars does, and each frame follows only one of them: "
    "draw the region closer, or give the one that you want in --transforms"
)


def choose_the_anchor(state: State) -> Skipped | None:
    request = state.request
    if not request.is_tuned:
        return Skipped("the method has no anchor")
    if request.reject is False or request.names_reference or state.output.is_bracket:
        return Skipped("the reference is the anchor")
    members = state.graph.groups[0].members
    anchor = choose_anchor(state.reader, state.model.of_frames(members), request.budget)
    state.model = replace(state.model, anchor=members[anchor])
    if members[anchor] != state.model.reference and request.photometric == "auto":
        match_to_anchor(state)
    return None


def follow_local_motion(state: State) -> Skipped | None:
    """Finds the flow in each group of frames that shows any.

    The others get no mesh, which is the fast path.
    """
    request = state.request
    model = state.model
    if not request.is_tuned:
        return Skipped("the method follows no local motion")
    if request.sky and not (request.local_motion or request.mean_geometry):
        state.record(scene="flat")
        return Skipped("the sky is taken to be still")
    is_asked = bool(request.local_motion or request.mean_geometry)
    moving = [group for group in state.graph.groups if is_asked or _moves(state, group)]
    state.record(scene="moving" if moving else "flat")
    if not moving:
        return None
    if not (is_asked or request.seeks_local_motion):
        lacking = {number for group in moving for number in group.members} - {model.anchor}
        state.model = model.with_frames(lacks_mesh=[each in lacking for each in range(len(model.frames))])
        return Skipped("it is turned off", _unfollowed(state))
    if (
        request.roi is not None
        and not is_asked
        and is_star_field(state.reader, model.frames[model.reference].index)
    ):
        state.warn(TWO_MOTIONS)
    flows: dict[int, Flow] = {}
    with state.progress.stage("finding local motion"):
        for group in state.graph.groups:
            if group in moving or group.parent in flows:
                flows |= _flows_of(state, group, flows)
    state.backend.expect_local_motion()
    model = model.with_frames(flow=map(flows.get, range(len(model.frames))))
    state.model = replace(model, anchor=None) if request.mean_geometry else model
    return None


def _moves(state: State, group: Group) -> bool:
    """A key frame that has no group of its own is tried against its parent."""
    alone = len(group.members) == 1 and group.parent is not None
    model = _against_parent(state.model, group) if alone else around(state.model, group.key, group.members)
    return moves_locally(state.reader, model, state.request.budget)


def _against_parent(model: Model, group: Group) -> Model:
    """A model of the key and its parent, over the key. The parent comes first, and is the anchor."""
    assert group.parent is not None
    return replace(around(model, group.key, [group.parent, group.key]), anchor=0)


def _flows_of(state: State, group: Group, earlier: dict[int, Flow]) -> dict[int, Flow]:
    """The flow of each frame of a group.

    It leads to the group's key, and on from there by way of the parent's own flow.
    """
    request = state.request
    model = around(state.model, group.key, group.members)

    def report(fraction: float) -> None:
        done = len(earlier) + fraction * len(group.members)
        state.progress.report("finding local motion", done, len(state.model.frames))

    # Seeing is independent in each frame, so to chain the flows would only accumulate their errors.
    flows = find_flows(state.reader, model, request.budget, report, chained=not request.mean_geometry)
    if is_seeing(flows):
        state.record(scene="seeing")
    if request.mean_geometry:
        to_mean_geometry(flows, model.motion.transforms)
    elif group.parent is not None:
        pair = _against_parent(state.model, group)
        onward = find_flows(state.reader, pair, request.budget, lambda _: None)[1]
        if group.parent in earlier:
            followed_by(onward, earlier[group.parent])
        for flow in flows:
            followed_by(flow, onward)
    return dict(zip(group.members, flows, strict=True))


def _unfollowed(state: State) -> str | None:
    """The warning for local motion that is left, unless the user has said that it should be."""
    request = state.request
    if request.local_motion is False:
        return None
    if request.roi is not None:
        return f"{TWO_MOTIONS}; --local-motion would hold all of it where the reference saw it"
    if request.method == "stack":
        return None  # To drop what moves is what its rejection is for.
    cause = "--no-refine" if request.refine is False else f"--motion {request.motion}"
    return f"parts of the scene move against the rest, which {cause} leaves unfollowed: add --local-motion"
