"""Removes the smooth differences between frames: haze, vignetting, a shadow, a rolling exposure.

Least squares would explain them as the alias of a fine grid, and draw that grid. Real detail that aliases to
such low frequencies is next to a zero of the pixel's own response, so hardly any is lost.
"""

from dataclasses import replace

import numpy as np

from ..runtime.arrays import Array
from ..runtime.filters import gaussian, smooth
from .problem import Problem

SIGMA = 1.5  # in frame pixels
LEAST_TRUST = 0.1


def levelled(problem: Problem, weights: Array, image: Array) -> Problem:
    """The same problem, with each frame's shading moved to the mean of the frames that `weights` trust."""
    xp, taps = problem.projector.xp, gaussian(SIGMA)
    shading = problem.projector.project(image).astype(np.float32, copy=False)
    for index in range(weights.shape[1]):
        # A frame with poor detail still knows its shading.
        trust = xp.minimum(4 * weights[:, index], problem.weights[:, index])
        difference = (problem.data[:, index] - shading[:, index]) * trust
        if problem.clipped is not None:  # a bound says nothing of shading
            difference *= ~problem.clipped[:, index] | (difference > 0)
        shading[:, index] = smooth(difference, taps) / xp.maximum(smooth(trust, taps), LEAST_TRUST)
    # What all frames share is no difference, and must stay.
    shading -= problem.sampler.project(replace(problem, data=shading).average(weights, xp.zeros_like(image)))
    return replace(problem, data=xp.subtract(problem.data, shading, out=shading))
