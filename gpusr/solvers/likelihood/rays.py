"""Cosmic rays. They are hardest among few frames, where one can pull the average far enough to excuse itself.

Rays only add light, so the darker samples are sound. AstroDrizzle rests on the same fact (Gonzaga and others,
2012): it compares each frame with a low median, and allows for that one's gradient.
"""

import numpy as np

from ...runtime.arithmetic import plane_mean
from ...runtime.arrays import Array, ArrayModule
from ...runtime.filters import box, greatest_nearby, least_nearby, smooth
from ...runtime.fusion import fused
from ..problem import Problem
from .residuals import residual_of
from .weights import OUTLIER_LIMIT, inlier_formula, sensor_variance

# With more frames at a place, one outlier hardly moves their average.
FEW_FRAMES = 6
# The weight that a bright sample keeps in the low average, for the places where no other sample falls.
LEAST_KEPT = 1e-3
# For each step, as a share of the prediction's range over 3×3 samples: by how much aliasing can make a sample
# brighter than it.
ALLOWANCES = 0.8, 0.5, 0.3, 0.2
# In a frame that is sharper than the image, a star's peak exceeds it by about so many times the dip around
# it.
PEAK_OVER_DIP = 2
# In frame pixels: the side of a square that holds a star.
APERTURE = 7
# A ratio. A sharp star's peak is about twice as high where it falls on one pixel as where several share it.
PEAK_OVER_LOWEST = 2
# In σ: nine samples of plain noise seldom have a higher peak.
NOISE_PEAK = 2


def low_average(problem: Problem, weights: Array) -> Array:
    """An average that leaves out each sample that is clearly brighter than the plain one.

    `weights` are the problem's `relative_weights`.
    """
    _, residual, variance = against_frames(problem, problem.average(weights))
    return problem.average(weights * (LEAST_KEPT + _no_brighter(plane_mean(residual), variance, 0)[0]))


def free_of_rays(problem: Problem, weights: Array, inliers: Array) -> Array:
    """(1, k, h, w): the probability that no ray has struck each sample, from a first, lenient verdict.

    A full solve of so few frames would take a ray on a star into the star, and an average is too soft to
    predict a sharp star. A few steps of iterative back-projection (Irani and Peleg, 1991) lie between the
    two. The allowance tightens as the image sharpens. `weights` are the problem's `relative_weights`.
    """
    image = problem.average(weights * inliers)
    residual = against_frames(problem, image)[1]
    density = problem.density(weights)
    xp = problem.projector.xp
    for share in ALLOWANCES:
        image += problem.with_data(residual).average(weights * inliers, 0 * image)
        prediction, residual, variance = against_frames(problem, image)
        excess = plane_mean(residual)
        allowance = share * (greatest_nearby(prediction, 1) - least_nearby(prediction, 1))
        # Aliasing and seeing only move a star's light between neighbours, and so leave a dip beside its peak.
        # A ray leaves none, and adds to the light around it.
        allowance += PEAK_OVER_DIP * xp.maximum(greatest_nearby(-excess, 2), 0)
        # The first verdict may have cut the peak of a sharp star from every frame. It must come back.
        missing = _missing_light(problem, excess, variance, weights, density)
        allowance = xp.maximum(allowance, PEAK_OVER_LOWEST * missing)
        excess = xp.minimum(excess, APERTURE**2 * smooth(excess, box(APERTURE)))
        inliers = _no_brighter(excess, variance, allowance)[0][None]
    return inliers


def _missing_light(problem: Problem, excess: Array, variance: Array, weights: Array, density: Array) -> Array:
    """(k, h, w): by how much all frames exceed the image near each sample. No ray can do that.

    It is the harmonic mean of the frames' local peaks, which stays near the lowest of them. `density` is that
    of the `weights`.
    """
    xp = problem.projector.xp
    sigma = xp.sqrt(variance)
    peaks = xp.maximum(greatest_nearby(excess, 1), NOISE_PEAK * sigma)
    mean = density / (problem.density(weights / peaks) + 1e-20)
    return problem.sampled(mean[None])[0] - NOISE_PEAK * sigma


def against_frames(problem: Problem, image: Array) -> tuple[Array, Array, Array]:
    """The brightness (k, h, w) that an image predicts, the residual, and the noise's variance (k, h, w)."""
    prediction = problem.shaken.project(image).astype(np.float32, copy=False)
    brightness = plane_mean(prediction)
    return (
        brightness,
        residual_of(problem, slice(None), prediction),
        sensor_variance(problem, slice(None), brightness),
    )


@fused
def _no_brighter(xp: ArrayModule, excess: Array, variance: Array, allowance: Array) -> tuple[Array]:
    brighter = xp.maximum(excess, 0)
    return (inlier_formula(xp, brighter * brighter / (OUTLIER_LIMIT * variance + allowance * allowance)),)
