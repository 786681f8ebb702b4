"""Steps that solve two halves of the frames apart: to choose λ, and to judge the result."""

from dataclasses import replace

import numpy as np

from ...estimation.blur.halo import softening_against_halos
from ...estimation.noise.refitting import with_noise_refitted
from ...estimation.validation.halves import Half, HalfPictures, first_half, shared_weight
from ...estimation.validation.judging import Baselines, grey_patches, judge
from ...estimation.validation.prior_choice import best_prior, pictures_for, unchecked_prior
from ...runtime.arrays import HostArray, to_host
from ...runtime.fusion import per_plane
from ...solvers.likelihood.haze import haze_share
from .noise import refit_noise_by_half
from .state import Skipped
from .tuning import PatchState


def solve_patches_again(state: PatchState) -> None:
    """The halves take their weights from this solve, which has the refined motion and the blurs."""
    solver = state.solver
    model = state.model
    problem = solver.rebuild(model)
    # The last solve still stands if the motion has settled since, and there is no blur.
    has_same_windows = problem.patches.has_windows_of(solver.estimate.problem.patches)
    stands = state.is_settled and has_same_windows and not (model.blur or model.kernels)
    solver.solve_onward(problem, () if stands else (2,))


def choose_damping(state: PatchState) -> Skipped | None:
    """Chooses λ. The halves' pictures also give the last fit of the noise.

    A λ that the user gave is kept, and a stack's noise is fitted, even where no λ is chosen.
    """
    request = state.request
    prior = state.model.prior
    assert prior
    given = None if request.denoiser else request.damping  # With a denoiser, it is that one's strength.
    if given is not None:
        prior = replace(prior, damping=given)
        state.model = replace(state.model, prior=prior)
    if len(state.model.frames) == 1:
        return Skipped("one frame has no halves")
    if request.method != "auto":
        refit_noise_by_half(state)
        return Skipped("a stack has no λ")
    estimate = state.solver.estimate
    members = first_half(estimate)
    halves = state.backend.map(lambda own: Half(estimate, prior, own), (members, ~members))
    weight = shared_weight(halves[0], halves[1], estimate.problem.zoom)
    if given is None and not state.has_lone_exposures:
        chosen, best = best_prior(estimate, halves, prior, weight, haze_share(state.model.sensor.noise))
    else:
        chosen = prior if given is not None else unchecked_prior(prior, state.model.sensor.noise)
        best = pictures_for(estimate, halves, chosen)
    plain = state.backend.map(lambda half: half.plain(chosen), halves)
    del halves  # This frees their memory.
    unseen = np.flatnonzero(~members).tolist()
    state.halves = HalfPictures(best, plain, weight, unseen)
    state.model, weights = with_noise_refitted(replace(state.model, prior=chosen), estimate, best[0], unseen)
    state.record(frame_weights=weights)
    return None


def judge_result(state: PatchState) -> Skipped | None:
    """Measures the gain and the resolution.

    On the way, it finds the softening that curbs a camera's halos.
    """
    if not (halves := state.halves):
        return Skipped("no halves were solved")
    estimate = state.solver.estimate
    baselines = Baselines.of(estimate, _stack_without(state, halves.unseen))
    if state.request.measures_blur and not state.has_lone_exposures and state.processed:
        whole = grey_patches(estimate, (halves.best[0] + halves.best[1]) / 2)
        stack = grey_patches(estimate, baselines.stack)
        softening = softening_against_halos(
            whole, baselines.frame, stack, estimate.problem.zoom, state.processed
        )
        state.output = replace(state.output, softening=softening)
    noise = state.model.sensor.noise
    state.record(judgement=judge(estimate, halves, baselines, noise, state.processed, state.output.softening))
    return None


def _stack_without(state: PatchState, unseen: list[int]) -> HostArray:
    """The plain average of the other frames, on the grid of the solve."""
    model = state.model
    seen = ~np.isin(np.arange(len(model.frames)), unseen)
    with state.solver.cutout(replace(model.plain(), binning=model.binning)).on(state.backend) as problem:
        return to_host(problem.average(problem.relative_weights() * per_plane(problem.weights, seen)))
