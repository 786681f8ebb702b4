"""Estimates, on a few patches, what `auto` holds fixed over the image: motion, noise, blur and λ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.homography import apply, spread_points
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..operators.backend import Backend
from ..priors.edge_preserving import Prior
from ..registration.sampling import phase_variety
from ..runtime.arrays import to_host
from ..solvers.likelihood.haze import haze_share
from ..solvers.problem import Problem
from ..solvers.reweighted import Estimate, solve_auto
from ..solvers.tuning import Tuning
from .blur.edges import Edges
from .blur.processing import measure_processing
from .blur.shake import measure_shake
from .blur.shared_blur import measure_response
from .judging import judged
from .model import Model
from .motion.fringes import measure_colours
from .motion.refinement import Evidence, refined_transforms
from .noise.noise_in_tuning import first_noise, remeasured, remeasured_by_half
from .validation.halves import Half, HalfPictures, first_half, shared_weight
from .validation.prior_choice import best_prior, pictures_for

# The homographies are refitted at most so many times.
MOST_REFITS = 4
# In frame pixels. Refitting ends when the typical frame moves by less.
SETTLED = 0.008
# The λ of a typical burst. It serves until λ is chosen, and where the frames cannot choose.
FIRST_DAMPING = 0.35
# So many frames are enough to tell whether the noise was demosaicked.
MOST_NOISE_FRAMES = 8


@dataclass(frozen=True)
class Choices:
    """What the options and the method ask of the tuning."""

    damping: float | None
    parameters: list[int]  # how many of each frame's homography may change: 0, 2, 4, 6 or 8
    find_blur: bool
    reject: bool
    mean_geometry: bool
    unfollowed: bool  # whether to do without the mesh that the scene asks for
    judges: bool = True  # whether λ is chosen and the result assessed, which a stack has no use for
    find_shake: bool = True  # whether, with the blur, each frame's own is found


def tune(
    model: Model,
    parts: list[Window],
    backend: Backend,
    report: Callable[[float], None],
    choices: Choices,
) -> Model:
    """Solve the patches `parts` of the output, and return the model with its tuning and refined motion."""
    refits = any(choices.parameters) and not model.motion.flow  # A mesh takes up what a homography misses.
    model = _with_optics(model, parts, backend, choices)
    with model.problem(*parts).on(backend) as problem:
        tuning = _first_tuning(problem, model.anchor, choices)
        estimate = solve_auto(problem, tuning, schedule=(1, 2))
        tuning = remeasured_by_half(model, tuning, estimate)
        processed = _processed(model, estimate)
        evidence = Evidence.of(estimate, tuning.anchor, processed) if refits else None
    report(1 / 3)
    settled = False
    for number in range(MOST_REFITS * refits):
        assert evidence
        before = model.motion
        model = model.with_transforms(refined_transforms(model, evidence, choices.parameters, tuning.anchor))
        if settled := number > 0 and _movement(before, model.motion) < SETTLED:
            break
        with model.problem(*parts).on(backend) as problem:
            estimate = solve_auto(problem, tuning, schedule=(2,), earlier=estimate)
            processed = _processed(model, estimate)
            evidence = Evidence.of(estimate, tuning.anchor, processed)
    report(1 / 2)
    if choices.find_blur and model.kernels:
        model, estimate = _with_shake_refitted(model, parts, backend, estimate, tuning)
    if choices.find_blur:
        model, processed = _with_shared_blur(model, estimate, processed)
    with model.problem(*parts).on(backend) as problem:
        # The last refit's solve still stands if the motion has settled since, and no blur was found.
        stands = (
            settled
            and not (model.blur or model.kernels)
            and problem.patches.has_windows_of(estimate.problem.patches)
        )
        estimate = solve_auto(problem, tuning, schedule=() if stands else (2,), earlier=estimate)
        report(2 / 3)
        if choices.damping is not None:
            tuning = replace(tuning, prior=replace(tuning.prior, damping=choices.damping))
        if len(model.used) == 1:
            return replace(model, tuning=tuning)
        if not choices.judges:
            return replace(model, tuning=remeasured_by_half(model, tuning, estimate))
        prior, halves = _solved_halves(estimate, tuning, choose_damping=choices.damping is None)
        tuning = remeasured(model, replace(tuning, prior=prior), estimate, halves.best[0], halves.unseen)
        model = replace(model, tuning=tuning)
        return judged(model, parts, backend, estimate, halves, processed, curb_halos=choices.find_blur)


def _with_shared_blur(model: Model, estimate: Estimate, processed: float) -> tuple[Model, float]:
    """With the blur that all frames share. Halos around edges are a further sign that they were processed."""
    split = estimate.problem.patches.split
    zoom = estimate.problem.zoom
    densities = split(estimate.weights.density)
    typical = float(np.mean([np.median(each) for each in densities]))
    # The edges of a moving thing rest on the anchor alone, and are soft for want of other frames. Any strong
    # edge may lose up to half of its weight to aliasing, and still counts in full.
    trusts = [np.minimum(2 * each / (typical + 1e-12), 1) ** 2 for each in densities]
    edges = Edges.of(split(estimate.image.mean(axis=0)), zoom, trusts)
    processed = max(processed, edges.sharpened * model.reader.is_processed)
    response = measure_response(edges, typical * zoom**2, processed, phase_variety(model.motion))
    return replace(model.with_blur(response.blur), widest_blur=response.widest), processed


def _solved_halves(estimate: Estimate, tuning: Tuning, *, choose_damping: bool) -> tuple[Prior, HalfPictures]:
    """The prior for all frames, and the halves' pictures."""
    members = first_half(estimate, tuning)
    halves = estimate.problem.backend.map(lambda own: Half(estimate, tuning, own), (members, ~members))
    weight = shared_weight(halves[0], halves[1], estimate.problem.zoom)
    if choose_damping:
        prior, best = best_prior(estimate, halves, tuning.prior, weight, haze_share(tuning.noise))
    else:
        prior = tuning.prior
        best = pictures_for(estimate, halves, prior)
    plain = estimate.problem.backend.map(lambda half: half.plain(prior), halves)
    return prior, HalfPictures(best, plain, weight, np.flatnonzero(~members).tolist())


def _with_optics(model: Model, parts: list[Window], backend: Backend, choices: Choices) -> Model:
    """The places of the colours and each frame's blur, which show against the frames' plain average."""
    with model.problem(*parts).on(backend) as problem:
        image = problem.upright.average(problem.relative_weights())
        if any(choices.parameters) and model.reader.channels == 3 and not model.is_thin:
            model = model.with_colours(measure_colours(problem, image))
        # Motion that is not followed would pass for blur.
        if choices.find_blur and choices.find_shake and len(model.used) > 1 and not choices.unfollowed:
            shake = measure_shake(problem, image)
            # A frame that lines up with the grid is predicted sharper, by up to one of the grid's pixels.
            if shake is not None and np.trace(shake, axis1=1, axis2=2).max() > problem.zoom**-2:
                model = model.with_shake(shake)
    return model


def _with_shake_refitted(
    model: Model, parts: list[Window], backend: Backend, estimate: Estimate, tuning: Tuning
) -> tuple[Model, Estimate]:
    """Measure each frame's blur again, against the solved image, which models aliasing and has no outliers.

    The patches are then solved afresh, since a wrong kernel leaves marks that further rounds would keep.
    """
    with model.problem(*parts).on(backend) as problem:
        if estimate.shifts is not None:
            problem.shift(estimate.shifts)
        model = model.with_shake(measure_shake(problem, estimate.image))
    with model.problem(*parts).on(backend) as problem:
        return model, solve_auto(problem, tuning, schedule=(1, 2))


def _first_tuning(problem: Problem, anchor: int, choices: Choices) -> Tuning:
    image = problem.upright.average(problem.relative_weights())
    prior = Prior(FIRST_DAMPING, [], []).with_colours_of(problem.patches.split(image))
    return Tuning(
        first_noise(problem, image),
        prior,
        None if choices.mean_geometry else anchor,
        choices.reject,
        [1] * problem.weights.shape[1],
        choices.unfollowed,
    )


def _processed(model: Model, estimate: Estimate) -> float:
    """Errors of motion hide the noise that this is measured by, so it is taken again after each refit."""
    if not model.reader.is_8_bit_colour:
        return 0.0
    problem = estimate.problem
    predictions = problem.predicted(estimate.image)
    frames = np.s_[:: -(-predictions.shape[1] // MOST_NOISE_FRAMES)]
    residuals = to_host(problem.data[:, frames] - predictions[:, frames])
    residuals[:, to_host(problem.counted(frames)) == 0] = np.nan
    return measure_processing(np.split(residuals, residuals.shape[1], axis=1))


def _movement(before: Motion, after: Motion) -> float:
    """How far the typical frame has moved, in pixels."""
    points = spread_points(before.region.shape) + before.region[:2]
    moved = apply(after.transforms @ np.linalg.inv(before.transforms), points) - points
    return float(np.median(np.linalg.norm(moved, axis=-1).mean(axis=1)))
