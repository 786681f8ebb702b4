"""Aligns frames to a reference: directly, or through the next exposure where they differ too much."""

from collections.abc import Callable, Collection

from ...camera.reader import Reader
from ...estimation.motion.across_exposures import aligned_to_partners
from ...registration.outcome import Registration, completed, with_reasons_of
from ...registration.tracking import track
from .state import State


def align_frames(
    state: State,
    reader: Reader,
    reference: int,
    frames: Collection[int],
    report: Callable[[float], None] = lambda _: None,
) -> Registration:
    """Aligns each of these frames directly, or else through the next exposure.

    If one way fails, the other is tried.
    """
    request = state.request
    region = state.model.grid.region
    exposures = state.exposures
    options = request.motion, region, request.lens, request.budget

    def directly(some: Collection[int], report: Callable[[float], None]) -> Registration:
        return track(reader, reference, *options, report, in_part=request.is_tuned, kept={reference, *some})

    def as_pair(pair: Reader) -> Registration:
        return track(pair, 0, *options, lambda _: None, in_part=True, kept=None)

    distant = {index for index in frames if exposures.differ_in_range(reference, index)}
    # Frames of one exposure are the fast path, on which each starts from its neighbour's motion.
    registration = directly(set(frames) - distant, report)
    pairs = [
        (partner, index)
        for partner, index in exposures.partners(frames, reference)
        if index in distant or exposures.are_a_stop_apart(partner, index)
    ]
    registration = aligned_to_partners(reader, registration, pairs, as_pair)
    if lost := [index for index in distant if not registration.used[index]]:
        registration = completed(registration, directly(lost, lambda _: None))
    return with_reasons_of(state.findings.registration, registration)
