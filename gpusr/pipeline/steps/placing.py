"""Steps that find each frame's homography."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

from ...estimation.motion.across_exposures import aligned_to_partners
from ...geometry.window import Window
from ...registration.network import Network, repointed_together
from ...registration.outcome import (
    BETTER_EXPOSED,
    Registration,
    Verdict,
    completed,
    keeping,
    with_reasons_of,
)
from ...registration.overlaps import LEAST_SCORE
from ...registration.reference import better_reference, refuse_blank
from ...registration.sky import repointed
from ...registration.tracking import track
from ..extent import UNION
from .aligning import align_frames
from .reference import prefer_sharper
from .state import Skipped, State

# In pixels. Less has too little detail for any motion to be found.
SMALLEST_REGION = 8
GIVEN = Skipped("the motion is given")


def chain_overlaps(state: State) -> Skipped | None:
    """Places the frames roughly, each through a neighbour. That shows whether the field is wide."""
    request = state.request
    if request.supplied:
        return GIVEN
    if request.extent != UNION or request.method == "lanczos":
        return Skipped("the output shows no more than the reference")
    if min(state.reader.shape) < SMALLEST_REGION:
        return Skipped("the frames are too small")
    reference = None if request.leaves_reference_open else state.findings.registration.reference
    with state.progress.stage("registering") as report:
        options = request.motion, request.lens, request.budget
        network = Network(state.reader, state.model.used, reference, *options, report)
    network.check_chain()
    if network.is_wide:
        state.network = network
        state.refer_to(network.reference, "")
    return None


def align_to_reference(state: State) -> Skipped | None:
    """A burst's way: every frame is aligned to the reference."""
    request = state.request
    if request.supplied:
        return GIVEN
    if state.network:
        return Skipped("the field is wide")
    region = state.model.grid.region
    if request.method == "lanczos":
        registration = _alone(state.findings.registration)
    elif min(region.shape) < SMALLEST_REGION and len(request.reader.burst) > 1:
        raise ValueError(
            f"{region.width}×{region.height} px is too small to register: "
            f"give at least {SMALLEST_REGION} px a side, or supply the transforms"
        )
    else:
        registration = _aligned_to_a_usable_frame(state)
    refuse_blank(state.reader, registration, state.model.grid.region)
    state.place(registration)
    return None


def _aligned_to_a_usable_frame(state: State) -> Registration:
    """A reference that the user did not choose gives way if the others match each other, and not it."""
    reader = state.reader
    frames = state.model.used
    with state.progress.stage("registering") as report:

        def aligned() -> Registration:
            return align_frames(state, reader, state.findings.registration.reference, frames, report)

        registration = aligned()
        reason = state.findings.registration.verdicts[registration.reference].reason
        if reason == BETTER_EXPOSED and 2 * registration.used.sum() <= len(frames):
            state.refer_to(0, "")  # It was only a brighter picture of another scene.
            registration = aligned()
        if not state.request.leaves_reference_open or registration.reference:
            return registration
        better = better_reference(
            registration, reader, state.model.grid.region, partial(align_frames, state, reader)
        )
        if better is None or better not in frames:
            return registration
        state.refer_to(better, "")
        prefer_sharper(state)
        return aligned()


def _alone(registration: Registration) -> Registration:
    index = registration.reference
    verdicts = [
        Verdict(each.name, False, "Lanczos upscales the reference alone", "none")
        for each in registration.verdicts
    ]
    verdicts[index] = replace(registration.verdicts[index], motion="reference")
    return replace(keeping(registration, [index]), verdicts=tuple(verdicts))


def adjust_overlaps(state: State) -> Skipped | None:
    """A wide field's way: all overlaps are fitted together, by bundle adjustment."""
    if not (network := state.network):
        return GIVEN if state.request.supplied else Skipped("the frames were aligned to the reference")
    earlier = state.findings.registration
    network.refer_to(earlier.reference)
    with state.progress.stage("registering"):
        registration = network.registration()
        if lost := [index for index in state.model.used if not registration.used[index]]:
            registration = _with_stragglers(state, registration, lost)
    state.place(with_reasons_of(earlier, registration))
    return None


def _with_stragglers(state: State, registration: Registration, lost: list[int]) -> Registration:
    """Frames that no overlap has placed try a burst's wider search, and then their neighbours' exposures."""
    request = state.request
    reader = state.reader
    options = request.motion, Window.whole(reader.shape), request.lens, request.budget, lambda _: None

    def convincing(found: Registration) -> Registration:
        """Nothing predicted these overlaps, so a weak match may be chance."""
        return keeping(
            found, [index for index, each in enumerate(found.verdicts) if (each.score or 0) > LEAST_SCORE]
        )

    reference = registration.reference
    registration = completed(
        registration, convincing(track(reader, reference, *options, in_part=True, kept={reference, *lost}))
    )
    neighbours = list(pairwise(state.model.used))
    for partner, index in (*neighbours, *(pair[::-1] for pair in reversed(neighbours))):
        if registration.used[partner] and state.exposures.are_a_stop_apart(partner, index):
            registration = completed(
                registration,
                aligned_to_partners(
                    reader,
                    registration,
                    [(partner, index)],
                    lambda pair: convincing(track(pair, 0, *options, in_part=True, kept=None)),
                ),
            )
    return registration


def correct_pointing(state: State) -> Skipped | None:
    """Corrects the frames' world coordinates, as far as their pictures show an error."""
    request = state.request
    if not request.sky or not request.refine:
        return Skipped("no WCS is to be refined")
    registration = state.findings.registration
    with state.progress.stage("registering"):
        if state.graph.is_wide:
            registration = repointed_together(request.sky, registration, state.reader, request.budget)
        else:
            registration = repointed(request.sky, registration, state.reader, request.region)
    state.place(registration)
    return None
