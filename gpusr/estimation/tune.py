"""Settles, on a few patches, what `auto` holds fixed over the image: motion, brightness, noise, blur, λ."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from ..geometry.homography import apply, spread_points
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..operators.backend import Backend
from ..registration.models import Steps
from ..runtime.arrays import to_host
from ..solvers.prior import colour_components
from ..solvers.problem import Problem, map_problems
from ..solvers.reweighted import Estimate, solve_auto
from ..solvers.transients import without_transients
from ..solvers.tuning import Scene, Tuning
from .benefit import measure_benefit
from .blur import measure_blur
from .model import Model
from .noise import first_tuning, measured_shading, with_frames_measured
from .refinement import Evidence, brightness_step, motion_step
from .validation import Validation

# Refitting ends when the typical frame moves by less than SETTLED pixels.
MOST_REFITS, SETTLED = 4, 0.008


def tune(
    model: Model,
    parts: list[Window],
    backend: Backend,
    report: Callable[[float], None],
    *,
    damping: float | None,
    parameters: list[int],
    photometric: bool,
    named_reference: bool,
    scene: Scene,
    find_blur: bool,
) -> Model:
    """Solves `parts` of the output. `parameters` says how many of its motion's each frame may change."""
    if model.motion.flow:  # it takes up what the homographies miss
        parameters = [0] * len(parameters)
    photometric &= scene != "flat"  # there, the apertures that gave the gains lay where they should
    with _patches(model, parts, backend) as problems:
        tuning = first_tuning(problems, named_reference=named_reference, scene=scene)
    with _patches(model, parts, backend, tuning) as problems:
        estimates = map_problems(lambda number: solve_auto(problems[number], tuning, rounds=3), problems)
        averages = [to_host(each.problem.average(each.trust.weights)).mean(axis=0) for each in estimates]
        validation = Validation(estimates)
        images = validation.images(tuning, rounds=2)
        tuning = _remeasured(validation.with_noise(tuning, images), problems, estimates)
        model = _refitted(model, problems, estimates, parameters, photometric, tuning)
    report(0.3)
    for _ in range(0 if model.motion.flow else MOST_REFITS):
        with _patches(model, parts, backend, tuning) as problems:
            estimates = _continued(problems, estimates, tuning)
            tuning = _remeasured(tuning, problems, estimates)
            before, model = model, _refitted(model, problems, estimates, parameters, photometric, tuning)
        if _movement(before.motion, model.motion) < SETTLED:
            break
    report(0.5)
    if find_blur:
        greys = [to_host(estimate.image).mean(axis=0) for estimate in estimates]
        model = model.with_blur(measure_blur(greys, averages, model.motion, tuning))
    settling = 3 if find_blur and model.blur else 1
    with _patches(model, parts, backend, tuning) as problems:
        estimates = _continued(problems, estimates, tuning)
        validation = Validation(estimates)
        images = validation.images(tuning, images, rounds=settling)
        tuning = _remeasured(validation.with_noise(tuning, images), problems, estimates)
        report(0.6)
        if damping is None:
            damping, images = validation.best_damping(tuning, images)
        else:
            images = validation.images(replace(tuning, damping=damping), images, rounds=1)
        benefit = measure_benefit(estimates, images, validation.unseen, tuning)
    return replace(model, tuning=replace(tuning, damping=damping), benefit=benefit)


@contextmanager
def _patches(
    model: Model, parts: list[Window], backend: Backend, tuning: Tuning | None = None
) -> Iterator[list[Problem]]:
    with ExitStack() as owned:
        problems = (
            without_transients(each, tuning) if tuning else each for each in map(model.problem, parts)
        )
        yield [owned.enter_context(each.on(backend)) for each in problems]


def _movement(before: Motion, after: Motion) -> float:
    """Of the typical frame, in pixels."""
    points = spread_points(before.region.shape) + before.region[:2]
    moved = apply(after.transforms @ np.linalg.inv(before.transforms), points) - points
    return float(np.median(np.linalg.norm(moved, axis=-1).mean(axis=1)))


def _continued(problems: list[Problem], estimates: list[Estimate], tuning: Tuning) -> list[Estimate]:
    def solve(number: int) -> Estimate:
        return solve_auto(
            problems[number], tuning, rounds=2, start=_resized(estimates[number], problems[number])
        )

    return map_problems(solve, problems)


def _resized(estimate: Estimate, problem: Problem) -> Estimate:
    """New motion may have moved the frames' windows, and then only the image carries over."""
    (origins, shape), (before, its_shape) = problem.windows, estimate.problem.windows
    if shape == its_shape and (origins == before).all():
        return estimate
    return estimate._replace(trust=estimate.trust._replace(weights=problem.weights))


def _remeasured(tuning: Tuning, problems: list[Problem], estimates: list[Estimate]) -> Tuning:
    components, stiffness = colour_components([to_host(estimate.image) for estimate in estimates])
    tuning = replace(with_frames_measured(tuning, estimates), shading=measured_shading(problems, estimates))
    return replace(tuning, components=components.tolist(), stiffness=stiffness.tolist())


def _refitted(
    model: Model,
    problems: list[Problem],
    estimates: list[Estimate],
    parameters: list[int],
    photometric: bool,
    tuning: Tuning,
) -> Model:
    """The trusted frame's own correction is undone for all, which keeps the output fixed to the reference."""
    if not photometric and not any(parameters):
        return model
    evidence = Evidence.joined(
        map_problems(lambda number: Evidence.of(problems[number], estimates[number]), problems)
    )
    if any(parameters):
        steps = Steps(model.motion.region)
        moves = np.array(
            [motion_step(evidence, frame, steps, count) for frame, count in enumerate(parameters)]
        )
        moves = np.linalg.inv(moves[tuning.trusted_frame]) @ moves
        moves = np.array(
            [steps.restricted(move, count) for move, count in zip(moves, parameters, strict=True)]
        )
        moves[model.reference] = np.eye(3)
        model = model.with_transforms(moves @ model.motion.transforms)
    if photometric:
        channels = range(model.sensor.channels)
        fits = np.array(
            [
                [brightness_step(evidence, frame, channel, tuning.noise) for channel in channels]
                for frame in range(len(parameters))
            ]
        )
        gains = fits[..., 0] / fits[tuning.trusted_frame, :, 0]
        offsets = fits[..., 1] - gains * fits[tuning.trusted_frame, :, 1]
        gains[model.reference], offsets[model.reference] = 1, 0
        model = replace(model, gains=model.gains * gains, offsets=model.offsets + model.gains * offsets)
    return model
