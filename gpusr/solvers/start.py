"""The image that `auto` starts from, and stays near wherever no other frame helps; and its lower bound."""

import numpy as np

from ..runtime.arrays import Array, to_host
from ..runtime.filters import gaussian, least_nearby, smooth
from .problem import Problem
from .trust import compare, is_lone
from .tuning import Tuning
from .upscale import upscaled

SKY_REACH = 5  # in frame pixels


def first_image(problem: Problem, tuning: Tuning, average: Array) -> Array:
    """An upscale of the trusted frame. The average of all fills its gaps, hot pixels and highlights."""
    xp, index = problem.projector.xp, tuning.trusted_frame
    if tuning.anchor is None:  # no frame has the shape of the output
        return average
    others = problem.sampler.project_frame(average, index).astype(np.float32, copy=False)
    prediction, _, squares, contrast, _ = compare(problem, slice(index, index + 1), others[:, None])
    # Only the other frames can tell a hot pixel from a star.
    tolerance = tuning.variance(prediction.mean(axis=0)) * tuning.misfits[index] + tuning.shading**2
    sound = (problem.weights[0, index] > 0) & ~is_lone(squares / (tolerance + contrast))
    planes = xp.where(sound, problem.data[:, index], others)
    if problem.clipped is not None:
        planes = xp.where(problem.clipped[:, index], xp.maximum(planes, others), planes)
    image, covered = upscaled(problem, index, to_host(planes), problem.polygons.valid[index])
    return xp.where(xp.asarray(covered > 0), xp.asarray(image), average)


def lower_bound(problem: Problem, tuning: Tuning, average: Array) -> Array | None:
    """Where nearly every sample is clipped, the image is no darker than they are."""
    floor = _sky_floor(problem, tuning, average) if tuning.roundness else None
    if problem.clipped is None or tuning.scene != "flat":
        return floor
    clipped = problem.density(problem.weights * problem.clipped.all(axis=0))
    elsewhere = np.float32(-np.inf) if floor is None else floor
    return problem.projector.xp.where(clipped > 0.9 * problem.density(problem.weights), average, elsewhere)


def _sky_floor(problem: Problem, tuning: Tuning, average: Array) -> Array:
    """Stars only add light, so nothing lies far below the darkest that the frames' average has nearby."""
    soft = smooth(average, gaussian(problem.zoom))
    darkest = least_nearby(soft, round(SKY_REACH * problem.zoom))
    noise = tuning.variance(darkest) ** 0.5
    # The open sky keeps its noise, or it would come out too bright.
    return darkest - 3 * noise**2 / (noise + soft - darkest)
