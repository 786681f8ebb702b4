"""Weights that leave out what the model cannot explain: moving things, hot pixels, clipped highlights."""

import numpy as np

from ..arrays import Array, module_of, on_device
from ..filters import box, smooth
from ..threads import parallel_map
from .problem import Problem
from .tuning import Tuning

# The share of the local contrast that an error may reach. An average or one frame predicts edges poorly,
# and a reconstruction predicts them well.
ROUGH_SLACK, FINE_SLACK = 1.0, 0.3
# In units of the tolerated variance: a lone pixel, and a neighbourhood's mean, are outliers above these.
LONE_LIMIT, REGION_LIMIT = 20.0, 3.5


def first_weights(problem: Problem, tuning: Tuning) -> tuple[Array, Array]:
    """Weights from comparing each frame with the reference, and the average that they give."""
    average = problem.average(problem.weights * _per_frame(problem, tuning.frame_weights))
    # Only the other frames can tell a hot pixel of the reference from a star.
    only_reference = problem.projector.xp.zeros_like(problem.weights)
    prediction = problem.sampler.project(average)[:, problem.reference]
    lone = _errors(problem, problem.reference, prediction, tuning, ROUGH_SLACK)[1]
    only_reference[0, problem.reference] = problem.weights[0, problem.reference] * ~lone
    if problem.clipped is not None:
        only_reference[0, problem.reference] *= ~problem.clipped[problem.reference]
    reference_view = problem.average(only_reference, average)
    del only_reference, prediction
    weights = _weigh(problem, problem.sampler.project(reference_view), tuning, ROUGH_SLACK)
    weights[0, problem.reference] *= ~lone
    return weights, problem.average(weights, reference_view)


def later_weights(problem: Problem, image: Array, tuning: Tuning) -> Array:
    return _weigh(problem, problem.projector.project(image), tuning, FINE_SLACK)


def _weigh(problem: Problem, predictions: Array, tuning: Tuning, slack: float) -> Array:
    xp = problem.projector.xp
    weights = problem.weights * _per_frame(problem, tuning.frame_weights)
    count = weights.shape[1]

    def weigh_frame(index: int) -> None:
        errors, lone = _errors(problem, index, predictions[:, index], tuning, slack)
        if slack == ROUGH_SLACK:
            errors /= 2  # the reference is as noisy as the frame
        # The cap bounds how far a strong outlier's shadow reaches.
        region = smooth(smooth(xp.minimum(errors, 30 * REGION_LIMIT) * ~lone, box(3)), box(3)) / REGION_LIMIT
        doubt = 1 + (region * region) ** 2
        # Where the reference does not fit, it outweighs the rest until they are the ones that do not.
        weights[0, index] *= ~lone * (
            xp.minimum(doubt, 4 * count) if index == problem.reference else 1 / doubt
        )
        if problem.clipped is not None:
            excess = (predictions[:, index] - problem.data[:, index]).max(axis=0)
            weights[0, index] *= ~(problem.clipped[index] & (excess > 2 * tuning.noise))

    if on_device(weights):  # the current device and stream belong to this thread
        for index in range(count):
            weigh_frame(index)
    else:
        parallel_map(weigh_frame, range(count))
    return weights


def _errors(
    problem: Problem, index: int, prediction: Array, tuning: Tuning, slack: float
) -> tuple[Array, Array]:
    """One frame's squared errors over their tolerance, and which pixels are off all alone."""
    xp, data = module_of(prediction), problem.data[:, index]
    counted = problem.weights[0, index] > 0
    prediction = xp.where(counted, prediction.astype(np.float32, copy=False), data)
    # On a mosaic, the neighbours of the same colour are two sites away.
    detail = prediction - smooth(prediction, box(3, 2 if problem.mosaic else 1))
    contrast = smooth((detail * detail).mean(axis=0), box(3))
    intercept, slope = tuning.noise_line
    variance = (
        xp.maximum(intercept + slope * prediction.mean(axis=0), tuning.noise**2) * tuning.misfits[index]
    )
    difference = data - prediction
    if problem.clipped is not None:  # a clipped sample agrees with anything brighter
        difference = xp.where(problem.clipped[index], xp.maximum(difference, 0), difference)
    errors = (difference * difference).mean(axis=0) / (variance + slack**2 * contrast)
    # More than its eight neighbours together.
    return errors, (errors > LONE_LIMIT) & (errors > 4.5 * smooth(errors, box(3)))


def _per_frame(problem: Problem, values: list[float]) -> Array:
    return problem.projector.xp.asarray(np.array(values, np.float32))[:, None, None]
