"""Smooth differences between frames, such as haze, shadows or the seasons.

Least squares would explain them as the aliases of fine stripes, and draw those stripes. So they are taken off
the samples, as far as the noise model has measured any.
"""

import numpy as np

from ...model.noise import Noise
from ...runtime.arrays import Array
from ..problem import Problem

# As a share of the noise's σ. Noise and moiré alone leave a smooth residual of up to this size.
CHANCE_SHADING = 0.4


def haze_share(noise: Noise) -> float:
    """From 0 to 1: the share of a residual's smooth part that is taken for haze. It is a Wiener gain."""
    return max(1 - (CHANCE_SHADING * noise.sigma / (noise.shading + 1e-12)) ** 2, 0)


def haze_in(problem: Problem, shading: Array, weights: Array, density: Array, share: float) -> Array:
    """That share of each frame's smooth residual, beyond the frames' mean. `shading` is overwritten."""
    nothing = problem.projector.xp.zeros((), np.float32)
    mean = problem.with_data(shading).average(weights, nothing, density)
    shading -= problem.sampler.project(mean)
    shading *= np.float32(share)
    return shading
