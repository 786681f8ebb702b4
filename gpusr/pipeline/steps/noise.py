"""Steps that measure the noise: as the solver's weights need it, and as error bars do."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...estimation.noise.probing import measure_noise, stated_noise
from ...estimation.noise.refitting import ray_share, with_first_noise, with_noise_refitted
from ...estimation.patches import choose_patches
from ...estimation.validation.halves import Half, first_half
from ...geometry.extent import union_of
from ...geometry.grid import Grid
from ...priors.edge_preserving import TYPICAL_DAMPING, EdgePreservingPrior
from ...registration.graph import MEMBER_OVERLAP
from ...runtime.arena import Arena, reusing_memory
from .state import Skipped, State
from .tuning import LEAST_TO_COMPARE, PatchState


def measure_noise_level(state: PatchState) -> None:
    """First against the frames' average. The patches are then solved, and it is measured against that."""
    solver = state.solver
    problem = solver.rebuild(state.model)
    average = problem.upright.average(problem.relative_weights())
    prior = EdgePreservingPrior(TYPICAL_DAMPING, [], []).with_colours_of(problem.patches.split(average))
    state.model = replace(with_first_noise(state.model, problem, average), prior=prior)
    solver.solve_afresh(replace(problem, model=state.model))
    if share := ray_share(solver.estimate, average):  # The anchor's own rays were taken for things that move.
        state.model = state.model.with_sensor(noise=replace(state.model.sensor.noise, ray_share=share))
        solver.solve_afresh(replace(problem, model=state.model))
    refit_noise_by_half(state)
    state.measure_processing()


def measure_frames_noise(state: PatchState) -> Skipped | None:
    """Only each frame's noise beside the others', against their average. It takes no solve."""
    if np.sum(state.overlaps > MEMBER_OVERLAP) < LEAST_TO_COMPARE:
        return Skipped("too few frames show one place")
    fitted = with_first_noise(state.model, state.solver.problem, state.solver.average)
    state.model = state.model.with_frames(noise_factor=[frame.noise_factor for frame in fitted.frames])
    return None


def refit_noise_by_half(state: PatchState) -> None:
    """From one round of the solver on half of the frames, which the other half's noise is not in."""
    estimate = state.solver.estimate
    prior = state.model.prior
    assert prior
    members = first_half(estimate)
    picture = Half(estimate, prior, members).solved(prior, rounds=1)
    state.model, weights = with_noise_refitted(
        state.model, estimate, picture, np.flatnonzero(~members).tolist()
    )
    state.record(frame_weights=weights)


def measure_true_noise(state: State) -> Skipped | None:
    request = state.request
    model = state.model
    if not request.variance and not (request.reject and request.method == "stack"):
        return Skipped("neither error bars nor a stack's weights need it")
    with state.progress.stage("measuring noise"), reusing_memory(Arena()):
        if not (noises := stated_noise(state.reader, model)):
            wide = state.graph.is_wide
            if wide:
                model = replace(model, grid=Grid.over(union_of(model.outlines), model.grid.zoom))
            parts = [] if wide else choose_patches(state.reader, model, request.budget)
            measure = partial(measure_noise, state.reader, model, parts, state.backend)
            noises = state.backend.run(measure, divisible=False)
    state.model = state.model.with_frames(true_noise=noises)
    return None
