"""The image that `auto` starts from, and stays near wherever no other frame helps; and its lower bound."""

from ..runtime.arrays import Array, to_host
from ..runtime.filters import gaussian, least_nearby, smooth
from .problem import Problem
from .trust import compare, is_lone
from .tuning import Tuning
from .upscale import upscaled

SKY_REACH = 5  # in frame pixels


def first_image(problem: Problem, tuning: Tuning) -> Array:
    """An upscale of the trusted frame. The average of all fills its gaps, hot pixels and highlights."""
    xp, index, average = problem.projector.xp, tuning.trusted_frame, problem.average(problem.weights)
    if tuning.anchor is None:  # no frame has the shape of the output
        return average
    others = problem.sampler.project(average)[:, index]
    prediction, _, contrast, counted = comparison = compare(problem, index, others)
    # Only the other frames can tell a hot pixel from a star.
    tolerance = tuning.variance(prediction.mean(axis=0)) * tuning.misfits[index] + tuning.shading**2
    sound = counted & ~is_lone(comparison.squares / (tolerance + contrast))
    planes = xp.where(sound, problem.data[:, index], others)
    if problem.clipped is not None:
        planes = xp.where(problem.clipped[:, index], xp.maximum(planes, others), planes)
    image, covered = upscaled(problem, index, to_host(planes), problem.polygons.valid[index])
    return xp.where(xp.asarray(covered > 0), xp.asarray(image), average)


def sky_floor(problem: Problem, tuning: Tuning) -> Array:
    """Stars only add light, so nothing lies far below the darkest that the frames' average has nearby."""
    soft = smooth(problem.average(problem.weights), gaussian(problem.zoom))
    darkest = least_nearby(soft, round(SKY_REACH * problem.zoom))
    noise = tuning.variance(darkest) ** 0.5
    # The open sky keeps its noise, or it would come out too bright.
    return darkest - 3 * noise**2 / (noise + soft - darkest)
