"""Steps that choose which frames take part, and which of them is the reference."""

from dataclasses import replace

import numpy as np

from ...camera.burst import Burst
from ...estimation.brightness.bracket import fit_bracket
from ...estimation.brightness.exposures import LEAST_STOPS, rough_exposures
from ...registration.graph import OverlapGraph
from ...registration.outcome import BETTER_EXPOSED, SHARPER, Registration, keeping, with_repeats_named
from ...registration.reference import is_blank, shown_frames
from ...registration.sampling import sharpest_frames
from ...registration.softness import sharper_frame
from .aligning import align_frames
from .start import plain_model
from .state import Skipped, State


def order_exposures(state: State) -> Skipped | None:
    if state.request.method == "lanczos" and state.request.reference is not None:
        return Skipped("one frame is only enlarged")
    state.exposures = rough_exposures(state.reader)
    return None


def select_frames(state: State) -> None:
    """Keeps the sharpest, if the user asks for that. The reference comes first, and may yet give way."""
    request = state.request
    registration = state.findings.registration
    reference = registration.reference
    if request.keep is not None:
        kept = _sharpest(state)
        reference = kept[0]
        registration = keeping(registration, kept)
    elif request.reference_frame == "auto" and not request.supplied:
        ranked = sharpest_frames(state.reader, request.region)
        # A bracket's shortest exposure is often its sharpest, and nearly black.
        good = state.exposures.well_exposed(ranked) if state.exposures.suggest_bracket(ranked) else ranked
        reference = good[0]
    elif request.names_reference and not request.supplied:
        reference = int(request.reference or 0)
    if repeats := repeated_frames(request.reader.burst, reference):
        others = set(range(len(registration.verdicts))) - repeats
        registration = with_repeats_named(keeping(registration, others), repeats)
    state.place(replace(registration, reference=reference))


def _sharpest(state: State) -> list[int]:
    request = state.request
    with state.progress.stage("ranking") as report:
        ranked = sharpest_frames(state.reader, request.region, report)
    ranked = [index for index in ranked if not request.reader.burst.metadata[index].repeats]
    if request.supplied:
        usable = request.supplied.used
        ranked = [request.supplied.reference, *(index for index in ranked if usable[index])]
    elif request.names_reference:
        ranked = [int(request.reference or 0), *ranked]
    return list(dict.fromkeys(ranked))[: request.count]


def repeated_frames(burst: Burst, reference: int) -> set[int]:
    """All but one of each run of a video's frames that are the same: the first, or the reference."""
    runs = np.cumsum([not each.repeats for each in burst.metadata])
    return {
        index
        for index, each in enumerate(burst.metadata)
        if index != reference and (each.repeats or runs[index] == runs[reference])
    }


def choose_reference(state: State) -> Skipped | None:
    """The first frame gives way if it is a bracket's darkest or brightest, or much softer than the best."""
    request = state.request
    if not request.leaves_reference_open:
        return Skipped("the reference is given")
    frames = state.model.used
    exposures = state.exposures
    may_be_bracket = request.bracket or (request.seeks_bracket and exposures.suggest_bracket(frames))
    if may_be_bracket and not state.network and frames[0] not in exposures.well_exposed(frames):
        state.refer_to(max(frames, key=exposures.usable.__getitem__), BETTER_EXPOSED)
    elif request.method == "lanczos" and is_blank(state.reader, 0, request.region):
        # The other methods notice a blank first frame when nothing matches it.
        state.refer_to(next(iter(shown_frames(state.reader, request.region, 1)), 0), "")
    prefer_sharper(state)
    return None


def prefer_sharper(state: State) -> None:
    """Lets a much sharper frame of the same exposure take the reference's place."""
    index = state.findings.registration.reference
    sharper = sharper_frame(state.reader, index, state.model.grid.region, state.request.budget)
    if not sharper or not state.findings.registration.used[sharper.frame]:
        return
    if state.network and sharper.frame not in state.network.placed:
        return
    # A bracket's long exposures are often its softest, but its reference sets the picture's brightness.
    if not _differ_in_exposure(state, index, sharper.frame):
        reason = state.findings.registration.verdicts[index].reason
        state.refer_to(sharper.frame, reason if index else SHARPER, sharper.region)


def _differ_in_exposure(state: State, first: int, second: int) -> bool:
    """Shake also changes a night frame's histogram, so only the aligned frames can tell."""
    if not state.exposures.differ_in_range(first, second):
        return False
    registration: Registration = align_frames(state, state.reader, first, [first, second])
    if not registration.used[second]:
        return True
    model = plain_model(state.request, registration, state.model.grid.region)
    graph = OverlapGraph.around_reference(model.outlines, model.reference)
    return fit_bracket(state.reader, model, graph, state.exposures.of_frames(model.used)).stops > LEAST_STOPS
