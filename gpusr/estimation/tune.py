"""Estimates, on a few patches, what `auto` holds fixed over the image: motion, noise, blur and λ."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.homography import apply, spread_points
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..operators.backend import Backend
from ..registration.sampling import distinct_positions
from ..runtime.arrays import to_host
from ..solvers.likelihood import ANCHOR_WORTH, MESH_ERROR
from ..solvers.noise import Noise
from ..solvers.prior import Prior
from ..solvers.problem import Problem, map_problems
from ..solvers.reweighted import Estimate, solve_auto
from ..solvers.tuning import Tuning
from .benefit import measure_benefit
from .colours import measure_colours
from .model import Model
from .noise import Samples, fit_blurs, fit_frames, fit_noise, frame_weights
from .refinement import Evidence, refined_transforms
from .response import UNRESOLVED_WIDTH, Response, measure_response
from .shake import measure_shake
from .validation import Validation

# The homographies are refitted at most so many times.
MOST_REFITS = 4
# In frame pixels. Refitting ends when the typical frame moves by less.
SETTLED = 0.008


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
        estimates = map_problems(lambda number: solve_auto(problems[number], tuning, rounds=3), problems)
        validation = Validation(estimates, tuning.anchor)
        images = validation.images(tuning.prior, rounds=2)
        tuning = _remeasured(tuning, problems, estimates, validation.residuals(images))
        del validation  # This frees its stencils.
        evidence = _evidence(estimates) if refits else None
    report(1 / 3)
    for number in range(MOST_REFITS * refits):
        assert evidence
        before = model.motion
        model = model.with_transforms(refined_transforms(model, evidence, choices.parameters, tuning.anchor))
        if number and _movement(before, model.motion) < SETTLED:
            break
        with _patches(model, parts, backend) as problems:
            estimates = _continued(problems, estimates, tuning)
            evidence = _evidence(estimates)
    report(1 / 2)
    if choices.find_blur:
        model = _with_shake_refitted(model, parts, backend, estimates) if model.kernels else model
        blur, sharpening = _response(model, estimates, tuning)
        model, tuning = model.with_blur(blur), replace(tuning, sharpening=sharpening)
    with _patches(model, parts, backend) as problems:
        estimates = _continued(problems, estimates, tuning)
        validation = Validation(estimates, tuning.anchor)
        images = validation.images(tuning.prior, images, rounds=3 if choices.find_blur and model.blur else 1)
        tuning = _remeasured(tuning, problems, estimates, validation.residuals(images))
        report(2 / 3)
        if choices.damping is None:
            prior, images = validation.best_prior(tuning.prior, images)
        else:
            prior = replace(tuning.prior, damping=choices.damping)
            images = validation.images(prior, images, rounds=1)
        benefit = measure_benefit(estimates, images, validation.unseen, tuning)
    return replace(model, tuning=replace(tuning, prior=prior), benefit=benefit)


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
            # An average looks sharper to a frame whose pixels line up with the grid's, by up to a pixel of it.
            if shake is not None and np.trace(shake, axis1=1, axis2=2).max() > problems[0].zoom ** -2:
                model = model.with_shake(shake)
    return model


def _with_shake_refitted(
    model: Model, parts: list[Window], backend: Backend, estimates: list[Estimate]
) -> Model:
    """A solved image explains each frame's aliasing, which the average could not."""
    with _patches(model, parts, backend) as problems:
        for problem, estimate in zip(problems, estimates, strict=True):
            if estimate.shifts is not None:
                problem.shift(estimate.shifts)
        return model.with_shake(measure_shake(problems, [each.image for each in estimates]))


def _first_tuning(problems: list[Problem], anchor: int, choices: Choices) -> Tuning:
    """Before any solve, the noise shows in how the frames differ from their average."""
    images = [problem.average(problem.relative_weights()) for problem in problems]
    count = problems[0].weights.shape[1]
    samples = Samples.joined(
        Samples.of(problem, image, [*range(count)], None, None)
        for problem, image in zip(problems, images, strict=True)
    )
    noise = fit_blurs(fit_frames(fit_noise(Noise.least(count), samples), samples), samples)
    prior = Prior(0.5, [], []).with_colours_of([to_host(image) for image in images])
    return Tuning(
        noise,
        prior,
        None if choices.mean_geometry else anchor,
        choices.reject,
        [1] * count,
        choices.unfollowed,
    )


def _response(model: Model, estimates: list[Estimate], tuning: Tuning) -> Response:
    motion, count = model.fine_motion, len(model.used)
    # Three positions each way resolve all that a pixel's own area lets through.
    positions = count if motion.flow else distinct_positions(motion.transforms, motion.region, 3)
    unresolved = np.hypot(
        UNRESOLVED_WIDTH / np.sqrt(min(positions, (count + 1) / 2)),
        ANCHOR_WORTH * MESH_ERROR * bool(motion.flow),
    )
    greys = [to_host(estimate.image).mean(axis=0) for estimate in estimates]
    return measure_response(greys, motion.zoom, tuning.noise.sigma, unresolved, model.sensor.is_processed)


def _movement(before: Motion, after: Motion) -> float:
    """How far the typical frame has moved, in pixels."""
    points = spread_points(before.region.shape) + before.region[:2]
    moved = apply(after.transforms @ np.linalg.inv(before.transforms), points) - points
    return float(np.median(np.linalg.norm(moved, axis=-1).mean(axis=1)))


def _continued(problems: list[Problem], estimates: list[Estimate], tuning: Tuning) -> list[Estimate]:
    return map_problems(
        lambda number: solve_auto(problems[number], tuning, rounds=2, earlier=estimates[number]), problems
    )


def _evidence(estimates: list[Estimate]) -> Evidence:
    problems = [estimate.problem for estimate in estimates]
    return Evidence.joined(map_problems(lambda number: Evidence.of(estimates[number]), problems))


def _remeasured(
    tuning: Tuning, problems: list[Problem], estimates: list[Estimate], unseen: Samples
) -> Tuning:
    """The noise comes from the frames that a solve has not seen, and each frame's part from all."""

    def samples(number: int) -> Samples:
        estimate, frames = estimates[number], [*range(len(tuning.frame_weights))]
        return Samples.of(problems[number], estimate.image, frames, estimate.moved, estimate.weights.kept)

    seen = Samples.joined(map_problems(samples, problems))
    noise = fit_frames(fit_noise(tuning.noise, unseen), seen)
    # Aliasing looks like blur against the average, and the anchor's errors do against the image. A real blur
    # shows against both.
    noise = replace(noise, blurs=np.minimum(noise.blurs, fit_blurs(noise, seen).blurs).tolist())
    prior = tuning.prior.with_colours_of([to_host(estimate.image) for estimate in estimates])
    return replace(tuning, noise=noise, prior=prior, frame_weights=frame_weights(noise, seen))
