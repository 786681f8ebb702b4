"""Removes the smooth differences between frames: haze, vignetting, a shadow, a rolling exposure.

Least squares would explain them as the alias of a fine grid, and draw that grid. Real detail that aliases to
such low frequencies is next to a zero of the pixel's own response, so hardly any is lost.
"""

from dataclasses import replace

import numpy as np

from ..runtime.arrays import Array, ArrayModule
from ..runtime.filters import gaussian, smooth
from ..runtime.fusion import fused
from .problem import Problem
from .trust import Trust

SIGMA = 1.5  # in frame pixels
LEAST_TRUST = 0.1


def levelled(problem: Problem, trust: Trust, predictions: Array) -> Problem:
    """The same problem, with each frame's shading moved to the mean of the frames that are trusted."""
    xp, taps = problem.projector.xp, gaussian(SIGMA)
    shading = xp.empty_like(predictions)

    def measure(frames: slice) -> None:
        # A frame with poor detail still knows its shading.
        weights = xp.minimum(4 * trust.weights[:, frames], problem.weights[:, frames])
        clipped = 0 if problem.clipped is None else problem.clipped[:, frames]
        (difference,) = _difference(problem.data[:, frames], predictions[:, frames], weights, clipped)
        xp.divide(
            smooth(difference, taps), xp.maximum(smooth(weights, taps), LEAST_TRUST), out=shading[:, frames]
        )

    problem.map_frames(measure)
    # What all frames share is no difference, and must stay.
    shared = replace(problem, data=shading).average(trust.weights, xp.zeros((), np.float32), trust.density)
    xp.subtract(problem.data, shading, out=shading)
    shading += problem.sampler.project(shared)
    return replace(problem, data=shading)


@fused
def _difference(
    xp: ArrayModule, data: Array, predicted: Array, weights: Array, clipped: Array
) -> tuple[Array]:
    """A bound says nothing of shading."""
    difference = data - predicted
    return (weights * (difference - clipped * xp.minimum(difference, 0)),)
