"""Runs steps on a few solved patches of the picture."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...estimation.blur.processing import processing_of
from ...estimation.patch_solver import PatchSolver
from ...estimation.patches import around, choose_patches, fit_budget
from ...estimation.validation.halves import HalfPictures
from ...geometry.homography import Floats
from ...geometry.window import Window
from ...model.model import SAME_EXPOSURE
from ...registration.graph import Group, OverlapGraph
from ...runtime.arena import Arena, reusing_memory
from ...runtime.threads import one_at_a_time
from .state import Skipped, State, Step, run_steps

# As shares of a frame that overlaps a key frame. With less than the first, it is left out of that one's
# patches. With less than the second, they say too little of its own blur and noise.
LEAST_OVERLAP_TO_JOIN = 0.03
LEAST_OVERLAP_TO_UPDATE = 0.25
# Of two frames that differ, either may be the noisy one.
LEAST_TO_COMPARE = 3


@dataclass(kw_only=True)
class PatchState(State):
    """Its model has only the frames around one key frame.

    The rest is what the steps hand on to each other.
    """

    solver: PatchSolver
    overlaps: Floats  # (k,): the share of each frame within the key frame; 1 unless the field is wide
    is_part_of_field: bool  # whether the field is wide
    processed: float = 0.0  # from 0 to 1: how surely a camera has demosaicked and sharpened the frames
    is_settled: bool = False  # whether the refinement of the motion has converged
    halves: HalfPictures | None = None

    def measure_processing(self) -> None:
        """From the residuals of the last solve. Only a camera's 8-bit colour can have been processed."""
        self.processed = processing_of(self.solver.estimate) if self.reader.is_8_bit_colour else 0.0

    @property
    def has_lone_exposures(self) -> bool:
        """Whether this is a bracket with about one frame for each exposure.

        No frame can then be left out to choose λ, and none has an equal to show its blur or its fringes.
        """
        steps = np.diff(np.sort(np.log2(self.model.exposures)), prepend=-np.inf, append=np.inf)
        is_lone = np.minimum(steps[1:], steps[:-1]) > np.log2(SAME_EXPOSURE)
        return self.output.is_bracket and bool(is_lone.mean() > 1 / 2)


def on_patches(*steps: Step[PatchState], elsewhere: Sequence[Step[PatchState]]) -> Step[State]:
    """One step that runs these where most frames overlap. What all frames share is measured only there.

    In a wide field, the steps `elsewhere` then measure the other frames' shake and noise, group by group.
    """

    def tune(state: State) -> Skipped | None:
        if not state.request.is_tuned:
            return Skipped("the method needs no tuning")
        graph = state.graph
        with state.progress.stage("tuning"):
            tuned, done = _run_around(state, graph, graph.deepest, steps, set())
            weights = dict(zip(tuned.model.used, tuned.findings.frame_weights or (), strict=False))
            state.model = replace(state.model, sensor=tuned.model.sensor, prior=tuned.model.prior)
            state.findings = replace(
                tuned.findings, frame_weights=[weights.get(each, 1.0) for each in state.model.used]
            )
            state.output = tuned.output
            for group in graph.groups:
                has_more = state.request.measures_shake or len(group.members) >= LEAST_TO_COMPARE
                if (
                    has_more
                    and not done.issuperset(group.members)
                    and graph.shares_with(group.key).sum() > 1 + LEAST_OVERLAP_TO_UPDATE
                ):
                    done = _run_around(state, graph, group, elsewhere, done)[1]
        return None

    return tune


def _run_around(
    state: State, graph: OverlapGraph, group: Group, steps: Sequence[Step[PatchState]], done: set[int]
) -> tuple[State, set[int]]:
    """Updates the models of the frames that are not `done`.

    Returns the steps' own state, and what is done.
    """
    request = state.request
    shares = (
        graph.shares_with(group.key)
        if graph.is_wide
        else np.isin(range(len(graph.outlines)), group.members) * 1.0
    )
    numbers = np.flatnonzero(shares > LEAST_OVERLAP_TO_JOIN).tolist()
    model = around(state.model, group.key, numbers)
    parts = choose_patches(state.reader, model, request.budget, shared=graph.is_wide)
    # An arena and a second thread each buy speed with memory.
    with reusing_memory(Arena()) if fit_budget(model, parts, request.budget) else one_at_a_time():
        work = partial(
            _attempt,
            replace(state, model=model),
            steps,
            parts,
            shares[numbers],
            is_wide=graph.is_wide,
            reports_progress=not done,
        )
        own = state.backend.run(work, divisible=False)
    frames = list(state.model.frames)
    updated = {number for number in numbers if shares[number] >= LEAST_OVERLAP_TO_UPDATE} - done
    for number, frame in zip(numbers, own.model.frames, strict=True):
        frames[number] = frame if number in updated else frames[number]
    state.model = replace(state.model, frames=tuple(frames))
    return own, done | updated


def _attempt(
    state: State,
    steps: Sequence[Step[PatchState]],
    parts: list[Window],
    overlaps: Floats,
    *,
    is_wide: bool,
    reports_progress: bool,
) -> State:
    """It works on a copy, since a back end that fails hands the whole work on to the next."""
    reject = state.request.reject is not False
    with closing(PatchSolver(state.reader, state.model, parts, state.backend, reject)) as solver:
        own = PatchState(**vars(state), solver=solver, overlaps=overlaps, is_part_of_field=is_wide)
        for number, step in enumerate(steps, 1):
            run_steps([step], own)
            if reports_progress:
                state.progress.report("tuning", number, len(steps) + 1)
    return replace(state, model=own.model, findings=own.findings, output=own.output)
