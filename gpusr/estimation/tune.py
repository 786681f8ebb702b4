"""Estimates, on a few patches, what `auto` holds fixed over the image: motion, noise, blur and λ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.homography import apply, spread_points
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..operators.backend import Backend
from ..runtime.arrays import HostArray, to_host
from ..runtime.fusion import per_plane
from ..solvers.noise import Noise
from ..solvers.prior import Prior
from ..solvers.problem import Problem
from ..solvers.reweighted import Estimate, solve_auto
from ..solvers.sharpening import without_sharpening
from ..solvers.tuning import Tuning
from .artefacts import find_artefacts
from .benefit import measure_benefit
from .colours import measure_colours
from .edges import Edges
from .model import Model
from .noise import Samples, fit_blurs, fit_frames, fit_noise, frame_weights
from .processing import measure_processing
from .refinement import Evidence, refined_transforms
from .response import measure_response
from .shake import measure_shake
from .validation import Validation

# The homographies are refitted at most so many times.
MOST_REFITS = 4
# In frame pixels. Refitting ends when the typical frame moves by less.
SETTLED = 0.008
# Shake is no true Gaussian. What its kernel misses is like a shift by this share of its σ.
KERNEL_ERROR = 0.1
# The λ of the solves that come before it is chosen.
FIRST_DAMPING = 0.35
# So many frames are enough to tell whether the noise was demosaicked.
MOST_NOISE_FRAMES = 8


@dataclass(frozen=True)
class Choices:
    """What the user decided."""

    damping: float | None
    parameters: list[int]  # how many of each frame's homography may change: 0, 2, 4, 6 or 8
    find_blur: bool
    reject: bool
    mean_geometry: bool
    unfollowed: bool  # whether to do without the mesh that the scene asks for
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
        estimate = solve_auto(problem, tuning, rounds=3)
        validation = Validation(estimate, tuning.anchor)
        image = validation.image(tuning.prior, rounds=2)
        tuning = _remeasured(model, tuning, problem, estimate, validation.residuals(image))
        del validation  # This frees its stencil.
        evidence = Evidence.of(estimate) if refits else None
        processed = _processed(model, estimate)
    report(1 / 3)
    for number in range(MOST_REFITS * refits):
        assert evidence
        before = model.motion
        model = model.with_transforms(refined_transforms(model, evidence, choices.parameters, tuning.anchor))
        if number and _movement(before, model.motion) < SETTLED:
            break
        with model.problem(*parts).on(backend) as problem:
            estimate = solve_auto(problem, tuning, rounds=2, earlier=estimate)
            evidence, processed = Evidence.of(estimate), _processed(model, estimate)
    report(1 / 2)
    split, zoom, renewed = problem.patches.split, problem.zoom, choices.find_blur and bool(model.kernels)
    if renewed:
        model, estimate = _with_shake_refitted(model, parts, backend, estimate, tuning)
        image = estimate.start.image
    if choices.find_blur:
        edges = Edges.of(split(estimate.image.mean(axis=0)), zoom)
        processed = max(processed, edges.sharpened * model.sensor.is_8_bit_colour)
        support = np.mean([np.median(each) for each in split(estimate.weights.density)]) * zoom**2
        response = measure_response(edges, float(support), processed)
        renewed |= response.blur > 0
        model = replace(model.with_blur(response.blur), widest_blur=response.widest)
        tuning = replace(tuning, sharpening=response.sharpening)
    with model.problem(*parts).on(backend) as problem:
        estimate = solve_auto(problem, tuning, rounds=2, earlier=estimate)
        validation = Validation(estimate, tuning.anchor)
        image = validation.image(tuning.prior, image, rounds=3 if renewed else 1)
        tuning = _remeasured(model, tuning, problem, estimate, validation.residuals(image))
        report(2 / 3)
        if choices.damping is None:
            prior, image = validation.best_prior(tuning.prior, image)
        else:
            prior = replace(tuning.prior, damping=choices.damping)
            image = validation.image(prior, image, rounds=1)
        unseen = validation.unseen
        del validation
        stack = _stack(model, parts, backend, unseen)
        benefit = measure_benefit(estimate, image, stack, unseen, tuning, processed)
        greys = split(without_sharpening(image, tuning.sharpening, zoom).mean(axis=0))
    artefacts = find_artefacts(greys, split(stack.mean(axis=0)), zoom, tuning.noise.sigma)
    return replace(model, tuning=replace(tuning, prior=prior), benefit=benefit, artefacts=artefacts)


def _with_optics(model: Model, parts: list[Window], backend: Backend, choices: Choices) -> Model:
    """The places of the colours and each frame's blur, which show against the frames' plain average."""
    with model.problem(*parts).on(backend) as problem:
        image = problem.average(problem.relative_weights())
        if any(choices.parameters) and model.sensor.channels == 3 and not model.is_thin:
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
    """A solved image explains each frame's aliasing, and lacks its outliers. The average did neither.

    The patches are then solved afresh, since a wrong kernel leaves marks that further rounds would keep.
    """
    with model.problem(*parts).on(backend) as problem:
        if estimate.shifts is not None:
            problem.shift(estimate.shifts)
        model = model.with_shake(measure_shake(problem, estimate.image))
    with model.problem(*parts).on(backend) as problem:
        return model, solve_auto(problem, tuning, rounds=3)


def _first_tuning(problem: Problem, anchor: int, choices: Choices) -> Tuning:
    """Before any solve, the noise shows in how the frames differ from their average."""
    image, count = problem.average(problem.relative_weights()), problem.weights.shape[1]
    samples = Samples.of(problem, image, [*range(count)], None, None)
    noise = fit_blurs(fit_frames(fit_noise(Noise.least(count), samples), samples), samples)
    prior = Prior(FIRST_DAMPING, [], [], noise.roughness).with_colours_of(problem.patches.split(image))
    return Tuning(
        noise,
        prior,
        None if choices.mean_geometry else anchor,
        choices.reject,
        [1] * count,
        choices.unfollowed,
    )


def _processed(model: Model, estimate: Estimate) -> float:
    """Errors of motion hide the noise that this is measured by, so it is taken again after each refit."""
    if not model.sensor.is_8_bit_colour:
        return 0.0
    problem = estimate.problem
    predictions = problem.predicted(estimate.image)
    frames = np.s_[:: -(-predictions.shape[1] // MOST_NOISE_FRAMES)]
    residuals = to_host(problem.data[:, frames] - predictions[:, frames])
    residuals[:, to_host(problem.counted(frames)) == 0] = np.nan
    return measure_processing(np.split(residuals, residuals.shape[1], axis=1))


def _stack(model: Model, parts: list[Window], backend: Backend, unseen: list[int]) -> HostArray:
    """The plain average of the other frames, on the grid of the solve."""
    seen = ~np.isin(np.arange(len(model.used)), unseen)
    with replace(model.plain(), binning=model.binning).problem(*parts).on(backend) as problem:
        return to_host(problem.average(problem.relative_weights() * per_plane(problem.weights, seen)))


def _movement(before: Motion, after: Motion) -> float:
    """How far the typical frame has moved, in pixels."""
    points = spread_points(before.region.shape) + before.region[:2]
    moved = apply(after.transforms @ np.linalg.inv(before.transforms), points) - points
    return float(np.median(np.linalg.norm(moved, axis=-1).mean(axis=1)))


def _remeasured(
    model: Model, tuning: Tuning, problem: Problem, estimate: Estimate, unseen: Samples
) -> Tuning:
    """The noise comes from the frames that a solve has not seen, and each frame's part from all."""
    frames = [*range(len(tuning.frame_weights))]
    seen = Samples.of(problem, estimate.image, frames, estimate.moved, estimate.weights.kept)
    if model.shake is not None and len(unseen.frame):
        # A soft frame hides the model's own error, and its noise too if the camera smoothed it.
        variances = np.trace(model.shake, axis1=1, axis2=2)[unseen.frame]
        unseen = Samples(*(each[variances <= 2 * variances.min()] for each in unseen))
    noise = fit_frames(fit_noise(tuning.noise, unseen), seen)
    # Aliasing looks like blur against the average, and the anchor's errors do against the image. A real blur
    # shows against both.
    blurs = np.minimum(noise.blurs, fit_blurs(noise, seen).blurs)
    if model.shake is not None:
        blurs = np.hypot(blurs, KERNEL_ERROR * np.sqrt(np.trace(model.shake, axis1=1, axis2=2)))
    noise = replace(noise, blurs=blurs.tolist())
    prior = replace(tuning.prior, roughness=noise.roughness).with_colours_of(
        problem.patches.split(estimate.image)
    )
    return replace(tuning, noise=noise, prior=prior, frame_weights=frame_weights(noise, seen))
