"""Weights that leave out what the model cannot explain: moving things, hot pixels, clipped highlights."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, module_of, on_device
from ..runtime.filters import box, gaussian, smooth
from ..runtime.threads import parallel_map
from .problem import Problem
from .tuning import Tuning

# The share of the local contrast that an error may reach. An average or one frame predicts edges poorly,
# and a reconstruction predicts them well.
ROUGH_SLACK, FINE_SLACK = 1.0, 0.6
# In units of the tolerated variance: a lone pixel, and a neighbourhood's mean, are outliers above these.
LONE_LIMIT, REGION_LIMIT = 20.0, 3.5
# Errors of several times the usual variance are no noise: 3×3 neighbours share them, which adds to the harm.
USUAL_EXCESS, SHARED_ERRORS = 4, 9


class Trust(NamedTuple):
    weights: Array  # (1, k, h, w)
    density: Array  # (H, W): their sum on each pixel
    noise: Array  # (H, W): of what they keep, which is more than usual at parallax and on glints


def first_weights(problem: Problem, tuning: Tuning) -> tuple[Array, Array]:
    """Weights from comparing each frame with the trusted frame, and the average that they give."""
    trusted_frame = tuning.trusted_frame
    average = problem.average(problem.weights * _per_frame(problem, tuning.frame_weights))
    # Only the other frames can tell a hot pixel of the trusted frame from a star.
    lone = _errors(
        problem, trusted_frame, problem.sampler.project(average)[:, trusted_frame], tuning, ROUGH_SLACK
    )[1]
    trusted = problem.weights[0, trusted_frame] * ~lone
    if problem.clipped is not None:
        trusted *= ~problem.clipped[trusted_frame]
    trusted_view = problem.average(_alone(problem, trusted_frame, trusted), average)
    weights = _weigh(problem, problem.sampler.project(trusted_view), tuning, ROUGH_SLACK)[0]
    weights[0, trusted_frame] *= ~lone
    return weights, problem.average(weights, trusted_view)


def renewed_trust(problem: Problem, image: Array, tuning: Tuning) -> Trust:
    """From comparing each frame with the image so far.

    Where the trusted frame does not fit, the rest give way, until they fit worse. Raising
    its weight instead would weaken the prior, and the conflict would be drawn as a grid.
    """
    xp, polygons, predictions = problem.projector.xp, problem.polygons, problem.projector.project(image)
    weights, doubt = _weigh(problem, predictions, tuning, FINE_SLACK)
    predictions -= problem.data
    squares = xp.square(predictions, out=predictions).mean(axis=0, keepdims=True, dtype=np.float32)
    del predictions
    own = weights[0, tuning.trusted_frame].copy()
    excess = xp.minimum(doubt - 1, 4 * weights.shape[1]) * problem.zoom**2
    spread = polygons.project(polygons.back_project(_alone(problem, tuning.trusted_frame, excess)))
    weights /= 1 + xp.maximum(spread, 0, out=spread)
    weights[0, tuning.trusted_frame] = own
    del spread
    squares *= weights
    # Where the trusted frame rules alone, smoothing would raise the very error that calls for smoothing.
    squares[0, tuning.trusted_frame] = 0
    taps, density = gaussian(problem.zoom), problem.density(weights)
    found = smooth(problem.density(squares), taps) / xp.maximum(smooth(density, taps), 1e-6)
    expected = _variance(smooth(image.mean(axis=0), taps), tuning)
    return Trust(
        weights, density, xp.sqrt(expected + SHARED_ERRORS * xp.maximum(found - USUAL_EXCESS * expected, 0))
    )


def rejected_share(problem: Problem, weights: Array, tuning: Tuning) -> Array:
    """(H, W): the share of each pixel's measurements that is left out, whole frames' weights aside."""
    xp, offered = problem.projector.xp, problem.weights * _per_frame(problem, tuning.frame_weights)
    lost = problem.coverage(xp.maximum(offered - weights, 0))
    return xp.minimum(lost / xp.maximum(problem.coverage(offered), 1e-3), 1)


def _weigh(problem: Problem, predictions: Array, tuning: Tuning, slack: float) -> tuple[Array, Array]:
    """The weights; and the factor by which the trusted frame's would have fallen, were it any other frame."""
    xp = problem.projector.xp
    weights = problem.weights * _per_frame(problem, tuning.frame_weights)

    def weigh_frame(index: int) -> Array:
        errors, lone = _errors(problem, index, predictions[:, index], tuning, slack)
        if slack == ROUGH_SLACK:
            errors /= 2  # the trusted frame is as noisy as the frame
        # The cap bounds how far a strong outlier's shadow reaches.
        region = smooth(smooth(xp.minimum(errors, 30 * REGION_LIMIT) * ~lone, box(3)), box(3)) / REGION_LIMIT
        doubt = 1 + (region * region) ** 2
        weights[0, index] *= ~lone if index == tuning.trusted_frame else ~lone / doubt
        if problem.clipped is not None:
            excess = (predictions[:, index] - problem.data[:, index]).max(axis=0)
            weights[0, index] *= ~(problem.clipped[index] & (excess > 2 * tuning.noise))
        return doubt if index == tuning.trusted_frame else None

    # A device and its stream belong to one thread.
    each = map if on_device(weights) else parallel_map
    return weights, list(each(weigh_frame, range(weights.shape[1])))[tuning.trusted_frame]


def _errors(
    problem: Problem, index: int, prediction: Array, tuning: Tuning, slack: float
) -> tuple[Array, Array]:
    """One frame's squared errors over their tolerance, and which pixels are off all alone."""
    xp, data = module_of(prediction), problem.data[:, index]
    counted = problem.weights[0, index] > 0
    prediction = xp.where(counted, prediction.astype(np.float32, copy=False), data)
    # On a mosaic, the neighbours of the same colour are two sites away.
    detail = prediction - smooth(prediction, box(3, 2 if problem.cfa else 1))
    contrast = smooth((detail * detail).mean(axis=0), box(3))
    variance = _variance(prediction.mean(axis=0), tuning) * tuning.misfits[index]
    variance += tuning.shading**2  # what makes frames differ broadly does not stop at fine scales
    difference = data - prediction
    if problem.clipped is not None:  # a clipped sample agrees with anything brighter
        difference = xp.where(problem.clipped[index], xp.maximum(difference, 0), difference)
    errors = (difference * difference).mean(axis=0) / (variance + slack**2 * contrast)
    # More than its eight neighbours together.
    return errors, (errors > LONE_LIMIT) & (errors > 4.5 * smooth(errors, box(3)))


def _variance(brightness: Array, tuning: Tuning) -> Array:
    intercept, slope = tuning.noise_line
    return module_of(brightness).maximum(intercept + slope * brightness, tuning.noise**2)


def _per_frame(problem: Problem, values: list[float]) -> Array:
    return problem.projector.xp.asarray(np.array(values, np.float32))[:, None, None]


def _alone(problem: Problem, index: int, values: Array) -> Array:
    """Weights that are 0 in all other frames."""
    weights = problem.projector.xp.zeros_like(problem.weights)
    weights[0, index] = values
    return weights
