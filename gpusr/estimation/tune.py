"""Estimates, on a few patches, what `auto` holds fixed over the image: motion, noise, blur and λ."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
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
from ..solvers.problem import Problem, map_problems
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


@dataclass(frozen=True)
class Choices:
    """What the user decided."""

    damping: float | None
    parameters: list[int]  # how many of each frame's homography may change: 0, 2, 4, 6 or 8
    find_blur: bool
    reject: bool
    mean_geometry: bool
    unfollowed: bool  # whether to do without the mesh that the scene asks for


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
    with _patches(model, parts, backend) as problems:
        tuning = _first_tuning(problems, model.anchor, choices)
        estimates = _solved(problems, tuning)
        validation = Validation(estimates, tuning.anchor)
        images = validation.images(tuning.prior, rounds=2)
        tuning = _remeasured(model, tuning, problems, estimates, validation.residuals(images))
        del validation  # This frees its stencils.
        evidence = _evidence(estimates) if refits else None
        processed = _processed(model, estimates)
    report(1 / 3)
    for number in range(MOST_REFITS * refits):
        assert evidence
        before = model.motion
        model = model.with_transforms(refined_transforms(model, evidence, choices.parameters, tuning.anchor))
        if number and _movement(before, model.motion) < SETTLED:
            break
        with _patches(model, parts, backend) as problems:
            estimates = _continued(problems, estimates, tuning)
            evidence, processed = _evidence(estimates), _processed(model, estimates)
    report(1 / 2)
    renewed = choices.find_blur and bool(model.kernels)
    if choices.find_blur:
        if model.kernels:
            model, estimates = _with_shake_refitted(model, parts, backend, estimates, tuning)
            images = [each.start.image for each in estimates]
        edges = Edges.of([to_host(each.image.mean(axis=0)) for each in estimates], model.fine_motion.zoom)
        processed = max(processed, edges.sharpened * model.sensor.is_8_bit_colour)
        response = measure_response(edges, _support(estimates), processed)
        renewed |= response.blur > 0
        model = replace(model.with_blur(response.blur), widest_blur=response.widest)
        tuning = replace(tuning, sharpening=response.sharpening)
    with _patches(model, parts, backend) as problems:
        estimates = _continued(problems, estimates, tuning)
        validation = Validation(estimates, tuning.anchor)
        images = validation.images(tuning.prior, images, rounds=3 if renewed else 1)
        tuning = _remeasured(model, tuning, problems, estimates, validation.residuals(images))
        report(2 / 3)
        if choices.damping is None:
            prior, images = validation.best_prior(tuning.prior, images)
        else:
            prior = replace(tuning.prior, damping=choices.damping)
            images = validation.images(prior, images, rounds=1)
        unseen = validation.unseen
        del validation
        stacks = _stacks(model, parts, backend, unseen)
        benefit = measure_benefit(estimates, images, stacks, unseen, tuning, processed)
        zoom = model.fine_motion.zoom
        greys = [to_host(without_sharpening(each, tuning.sharpening, zoom).mean(axis=0)) for each in images]
    artefacts = find_artefacts(greys, [each.mean(axis=0) for each in stacks], zoom, tuning.noise.sigma)
    return replace(model, tuning=replace(tuning, prior=prior), benefit=benefit, artefacts=artefacts)


@contextmanager
def _patches(model: Model, parts: list[Window], backend: Backend) -> Iterator[list[Problem]]:
    with ExitStack() as owned:
        yield [owned.enter_context(model.problem(part).on(backend)) for part in parts]


def _with_optics(model: Model, parts: list[Window], backend: Backend, choices: Choices) -> Model:
    """The places of the colours and each frame's blur, which show against the frames' plain average."""
    with _patches(model, parts, backend) as problems:
        images = [problem.average(problem.relative_weights()) for problem in problems]
        if any(choices.parameters) and model.sensor.channels == 3:
            model = model.with_colours(measure_colours(problems, images))
        if choices.find_blur and len(model.used) > 1:
            shake = measure_shake(problems, images)
            # A frame that lines up with the grid is predicted sharper, by up to one of the grid's pixels.
            if shake is not None and np.trace(shake, axis1=1, axis2=2).max() > problems[0].zoom ** -2:
                model = model.with_shake(shake)
    return model


def _with_shake_refitted(
    model: Model, parts: list[Window], backend: Backend, estimates: list[Estimate], tuning: Tuning
) -> tuple[Model, list[Estimate]]:
    """A solved image explains each frame's aliasing, and lacks its outliers. The average did neither.

    The patches are then solved afresh, since a wrong kernel leaves marks that further rounds would keep.
    """
    with _patches(model, parts, backend) as problems:
        for problem, estimate in zip(problems, estimates, strict=True):
            if estimate.shifts is not None:
                problem.shift(estimate.shifts)
        model = model.with_shake(measure_shake(problems, [each.image for each in estimates]))
    with _patches(model, parts, backend) as problems:
        return model, _solved(problems, tuning)


def _first_tuning(problems: list[Problem], anchor: int, choices: Choices) -> Tuning:
    """Before any solve, the noise shows in how the frames differ from their average."""
    images = [problem.average(problem.relative_weights()) for problem in problems]
    count = problems[0].weights.shape[1]
    samples = Samples.joined(
        Samples.of(problem, image, [*range(count)], None, None)
        for problem, image in zip(problems, images, strict=True)
    )
    noise = fit_blurs(fit_frames(fit_noise(Noise.least(count), samples), samples), samples)
    prior = Prior(FIRST_DAMPING, [], [], noise.roughness).with_colours_of(
        [to_host(image) for image in images]
    )
    return Tuning(
        noise,
        prior,
        None if choices.mean_geometry else anchor,
        choices.reject,
        [1] * count,
        choices.unfollowed,
    )


def _processed(model: Model, estimates: list[Estimate]) -> float:
    """Errors of motion hide the noise that this is measured by, so it is taken again after each refit."""

    def residuals(estimate: Estimate) -> HostArray:
        problem = estimate.problem
        differences = to_host(problem.data - problem.predicted(estimate.image))
        return np.where(to_host(problem.counted(slice(None))), differences, np.nan)

    return measure_processing(map(residuals, estimates)) if model.sensor.is_8_bit_colour else 0.0


def _support(estimates: list[Estimate]) -> float:
    """How many frames' worth of samples fall on a typical pixel."""
    return float(
        np.mean([np.median(to_host(each.weights.density)) * each.problem.zoom**2 for each in estimates])
    )


def _stacks(model: Model, parts: list[Window], backend: Backend, unseen: list[int]) -> list[HostArray]:
    """The plain average of the other frames on each patch, on the grid of the solve."""
    seen = ~np.isin(np.arange(len(model.used)), unseen)
    with _patches(replace(model.plain(), binning=model.binning), parts, backend) as problems:
        return [
            to_host(each.average(each.relative_weights() * per_plane(each.weights, seen)))
            for each in problems
        ]


def _movement(before: Motion, after: Motion) -> float:
    """How far the typical frame has moved, in pixels."""
    points = spread_points(before.region.shape) + before.region[:2]
    moved = apply(after.transforms @ np.linalg.inv(before.transforms), points) - points
    return float(np.median(np.linalg.norm(moved, axis=-1).mean(axis=1)))


def _solved(problems: list[Problem], tuning: Tuning) -> list[Estimate]:
    return map_problems(lambda number: solve_auto(problems[number], tuning, rounds=3), problems)


def _continued(problems: list[Problem], estimates: list[Estimate], tuning: Tuning) -> list[Estimate]:
    return map_problems(
        lambda number: solve_auto(problems[number], tuning, rounds=2, earlier=estimates[number]), problems
    )


def _evidence(estimates: list[Estimate]) -> Evidence:
    problems = [estimate.problem for estimate in estimates]
    return Evidence.joined(map_problems(lambda number: Evidence.of(estimates[number]), problems))


def _remeasured(
    model: Model, tuning: Tuning, problems: list[Problem], estimates: list[Estimate], unseen: Samples
) -> Tuning:
    """The noise comes from the frames that a solve has not seen, and each frame's part from all."""

    def samples(number: int) -> Samples:
        estimate, frames = estimates[number], [*range(len(tuning.frame_weights))]
        return Samples.of(problems[number], estimate.image, frames, estimate.moved, estimate.weights.kept)

    seen = Samples.joined(map_problems(samples, problems))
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
        [to_host(estimate.image) for estimate in estimates]
    )
    return replace(tuning, noise=noise, prior=prior, frame_weights=frame_weights(noise, seen))
