"""Runs steps on a few solved patches of the picture."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...estimation.patch_solver import PatchSolver
from ...estimation.patches import around_hub, choose_patches, fit_budget
from ...estimation.validation.halves import HalfPictures
from ...geometry.window import Window
from ...model.model import Model
from ...runtime.arena import Arena, reusing_memory
from ...runtime.threads import one_at_a_time
from .placing import is_wide_field
from .state import Skipped, State, Step, run_steps


@dataclass
class PatchState(State):
    """With what the steps on patches hand on to each other."""

    solver: PatchSolver
    is_wide: bool
    processed: float = 0.0  # from 0 to 1: how surely a camera has demosaicked and sharpened the frames
    is_settled: bool = False  # whether the latest solve stands, though the motion was refined after it
    halves: HalfPictures | None = None

    @property
    def measures_blur(self) -> bool:
        request = self.request
        return request.psf is None and request.method == "auto" and not self.model.has_lone_exposures


def on_patches(*steps: Step[PatchState]) -> Step[State]:
    def tune(state: State) -> Skipped | None:
        request = state.request
        if not request.is_tuned:
            return Skipped("the method needs no tuning")
        wide = is_wide_field(request, state.model)
        model = around_hub(state.model) if wide else state.model
        parts = choose_patches(state.reader, model, request.budget, shared=wide)
        # An arena and a second thread each buy speed with memory.
        pace = reusing_memory(Arena()) if fit_budget(model, parts, request.budget) else one_at_a_time()
        with state.progress.stage("tuning"), pace:
            tuned = state.backend.run(partial(_tuned, steps, state, model, parts, wide), divisible=False)
        state.findings = tuned.findings
        state.output = tuned.output
        if wide:
            weights = dict(zip(tuned.model.used, tuned.findings.frame_weights or (), strict=False))
            state.record(frame_weights=[weights.get(index, 1) for index in state.model.used])
            state.model = _merged(state.model, tuned.model)
        else:
            state.model = tuned.model
        return None

    return tune


def _tuned(
    steps: tuple[Step[PatchState], ...], state: State, model: Model, parts: list[Window], wide: bool
) -> State:
    """It works on a copy, since a back end that fails hands the whole work on to the next."""
    request = state.request
    with closing(
        PatchSolver(state.reader, model, parts, state.backend, request.reject is not False)
    ) as solver:
        own = PatchState(**vars(replace(state, model=model)), solver=solver, is_wide=wide)
        for number, step in enumerate(steps, 1):
            run_steps([step], own)
            state.progress.report("tuning", number, len(steps) + 1)
    return replace(state, model=own.model, findings=own.findings, output=own.output)


def _merged(model: Model, tuned: Model) -> Model:
    """Frames that took no part are taken for typical ones."""
    known = {frame.index: frame for frame in tuned.frames}
    frames = [known.get(frame.index, frame) for frame in model.frames]
    model = replace(model, sensor=tuned.sensor, prior=tuned.prior)
    return model.with_frames(
        noise_factor=[each.noise_factor for each in frames],
        softness=np.array([each.softness for each in frames]).tolist(),
    )
