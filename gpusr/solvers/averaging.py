"""How much each frame counts in a stack, and in `paper`."""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.fusion import per_plane
from .censoring import exposure_shares
from .problem import Problem

# In frame pixels: the width over which a frame fades in, which is more than a star's.
FEATHER = 8


def frame_factors(problem: Problem, *, by_noise: bool) -> Array:
    """The factors on the masks: by each frame's exposure, or `by_noise`, by its measured noise."""
    job = problem.job
    if job.mixes_exposures:
        factors = [frame.noise_factor if by_noise else 1 for frame in problem.model.frames]
        return exposure_shares(problem) / per_plane(problem.weights, factors)
    return per_plane(problem.weights, (by_noise and job.noise_weights) or job.exposure_weights)


def feathered(problem: Problem, weights: Array) -> Array:
    """The weights, fading toward the edge of each frame. A star across a sharp edge would lose flux."""
    if not problem.model.has_gaps:
        return weights
    xp = problem.projector.xp
    origins = problem.patches.origins[0]
    sizes = np.array([frame.shape[::-1] for frame in problem.model.frames])
    for axis, side in enumerate(problem.patches.frame_shape[::-1]):
        places = origins[:, axis, None] + np.arange(side) + 0.5
        ramps = (np.minimum(places, sizes[:, axis, None] - places) / FEATHER).clip(0, 1)
        weights = weights * xp.asarray(np.expand_dims(ramps, 1 + axis), np.float32)
    return weights
