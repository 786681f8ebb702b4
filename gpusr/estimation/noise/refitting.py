"""Fits the noise model at each stage of tuning: to the frames' average, and then to solved images."""

from dataclasses import replace

import numpy as np

from ...model.model import Model
from ...model.noise import Noise
from ...runtime.arithmetic import plane_mean
from ...runtime.arrays import Array, to_host
from ...solvers.gradients import gradient_energy
from ...solvers.likelihood.rays import FEW_FRAMES, against_frames
from ...solvers.likelihood.start import first_image
from ...solvers.likelihood.weights import UNRESOLVED
from ...solvers.problem import Problem
from ...solvers.reweighted import Estimate
from .residuals import Samples, fit_factors, fit_noise, fit_smooth_noise, fit_softness, frame_weights

# Shake is no true Gaussian. What its kernel misses is like a shift by this share of its σ.
KERNEL_ERROR = 0.1
# As a share of the samples. So few outliers are never taken for a thing that moves.
LEAST_RAY_SHARE = 1e-3
# In standard deviations. Larger residuals are looked at for their sign.
LEAST_SCORE = 3
# As a share of their squares. Rays put more than this above the average, and all else about half.
ADDED_SHARE = 0.8


def with_first_noise(model: Model, problem: Problem, average: Array) -> Model:
    """Before any solve, the noise shows in how the frames differ from their average."""
    count = len(model.frames)
    samples = Samples.of(problem, average, [*range(count)], None, None)
    noise = fit_smooth_noise(fit_noise(Noise.least(), samples, np.ones(count)), samples)
    return model.with_sensor(noise=noise).with_frames(
        noise_factor=fit_factors(noise, samples, model.gains).tolist(),
        softness=fit_softness(noise, samples, count).tolist(),
    )


def ray_share(estimate: Estimate, average: Array) -> float:
    """The share of the samples that rays strike, or 0 if it is too small to matter.

    Rays make outliers all over the picture, and only add light to the frames' `average`. Motion and aliasing
    take as much away.
    """
    problem = estimate.problem
    if estimate.start.outliers is None or problem.model.anchor is None:
        return 0.0
    nearby = estimate.start.outliers
    if problem.job.depth <= FEW_FRAMES:
        nearby = first_image(problem, suspects_rays=True).outliers
    shares = to_host(nearby)[to_host(problem.weights[0, problem.model.anchor]) > 0]
    share = float(np.median(shares)) if shares.size else 0.0
    if share <= LEAST_RAY_SHARE:
        return 0.0
    _, residual, variance = against_frames(problem, average)
    # Dividing by this too keeps the aliasing of a few bright stars from dominating.
    variance += UNRESOLVED * problem.sampled(gradient_energy(average, problem.zoom)[None])[0]
    scores = to_host(plane_mean(residual) / variance**0.5).astype(np.float64)
    outliers = scores[np.abs(scores) > LEAST_SCORE]
    return share if np.sum(outliers.clip(0) ** 2) > ADDED_SHARE * np.sum(outliers**2) else 0.0


def with_noise_refitted(
    model: Model, estimate: Estimate, picture: Array, unseen_frames: list[int]
) -> tuple[Model, list[float]]:
    """The model, and each frame's mean robust weight. `picture` was solved without the `unseen_frames`.

    It cannot have absorbed their noise, so the noise level comes from them. Each frame's own part comes from
    the estimate, which has seen all.
    """
    problem = estimate.problem
    count = len(model.frames)
    unseen = Samples.of(problem, picture, unseen_frames, estimate.moved, None)
    seen = Samples.of(problem, estimate.image, [*range(count)], estimate.moved, estimate.weights.kept)
    shake_variances = np.array([0 if each.shake is None else np.trace(each.shake) for each in model.frames])
    if len(unseen.frame):
        # A soft frame hides the model's own error, and its noise too if the camera smoothed it.
        variances = shake_variances[unseen.frame]
        unseen = Samples(*(each[variances <= 2 * variances.min()] for each in unseen))
    factors = np.array([frame.noise_factor for frame in model.frames])
    noise = fit_smooth_noise(fit_noise(model.sensor.noise, unseen, factors), seen)
    factors = fit_factors(noise, seen, model.gains)
    # Aliasing looks like blur against the average. The anchor's errors look like blur against the solved
    # image. Only a real blur shows against both.
    softness = np.minimum([frame.softness for frame in model.frames], fit_softness(noise, seen, count))
    softness = np.hypot(softness, KERNEL_ERROR * np.sqrt(shake_variances))
    assert model.prior
    patches = problem.patches.split(estimate.image)
    prior = model.prior.with_colours_of(patches).with_rounding_for(patches, problem.zoom)
    model = model.with_sensor(noise=noise).with_frames(
        noise_factor=factors.tolist(), softness=softness.tolist()
    )
    return replace(model, prior=prior), frame_weights(noise, seen, factors)
