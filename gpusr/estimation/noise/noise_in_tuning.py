"""Fits the noise model at each stage of tuning: to the frames' average, and then to solved images."""

from dataclasses import replace

import numpy as np

from ...runtime.arrays import Array
from ...solvers.noise import Noise
from ...solvers.problem import Problem
from ...solvers.reweighted import Estimate
from ...solvers.tuning import Tuning
from ..model import Model
from ..validation.halves import Half, first_half
from .residuals import Samples, fit_blurs, fit_frames, fit_noise, frame_weights

# Shake is no true Gaussian. What its kernel misses is like a shift by this share of its σ.
KERNEL_ERROR = 0.1


def first_noise(problem: Problem, average: Array) -> Noise:
    """Before any solve, the noise shows in how the frames differ from their average."""
    count = problem.weights.shape[1]
    samples = Samples.of(problem, average, [*range(count)], None, None)
    return fit_blurs(fit_frames(fit_noise(Noise.least(count), samples), samples), samples)


def remeasured_by_half(model: Model, tuning: Tuning, estimate: Estimate) -> Tuning:
    """Refit the noise model, from one round of the solver on the anchor's half."""
    members = first_half(estimate, tuning)
    picture = Half(estimate, tuning, members).solved(tuning.prior, rounds=1)
    return remeasured(model, tuning, estimate, picture, np.flatnonzero(~members).tolist())


def remeasured(model: Model, tuning: Tuning, estimate: Estimate, picture: Array, others: list[int]) -> Tuning:
    """With the noise model fitted anew. `picture` was solved without the frames `others`.

    It cannot have absorbed their noise, so the noise level comes from them. Each frame's own part comes from
    the estimate, which has seen all.
    """
    problem = estimate.problem
    unseen = Samples.of(problem, picture, others, estimate.moved, None)
    frames = [*range(len(tuning.frame_weights))]
    seen = Samples.of(problem, estimate.image, frames, estimate.moved, estimate.weights.kept)
    if model.shake is not None and len(unseen.frame):
        # A soft frame hides the model's own error, and its noise too if the camera smoothed it.
        variances = np.trace(model.shake, axis1=1, axis2=2)[unseen.frame]
        unseen = Samples(*(each[variances <= 2 * variances.min()] for each in unseen))
    noise = fit_frames(fit_noise(tuning.noise, unseen), seen)
    # Aliasing looks like blur against the average. The anchor's errors look like blur against the solved
    # image. Only a real blur shows against both.
    blurs = np.minimum(noise.blurs, fit_blurs(noise, seen).blurs)
    if model.shake is not None:
        blurs = np.hypot(blurs, KERNEL_ERROR * np.sqrt(np.trace(model.shake, axis1=1, axis2=2)))
    noise = replace(noise, blurs=blurs.tolist())
    patches = problem.patches.split(estimate.image)
    prior = tuning.prior.with_colours_of(patches).with_rounding_for(patches, problem.zoom)
    return replace(tuning, noise=noise, prior=prior, frame_weights=frame_weights(noise, seen))
