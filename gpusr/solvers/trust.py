"""How much each sample counts: by how well its frame fits there, against an image made without that frame.

An image absorbs a share h of each of its samples' errors. Dividing a misfit by 1 − h undoes that, as leaving
the frame out would, and needs no further solve.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, module_of, on_device
from ..runtime.filters import box, gaussian, smooth
from ..runtime.threads import parallel_map
from .problem import Problem
from .tuning import Tuning

# In frame pixels: the neighbourhoods that a contrast, a misfit and a softness are taken over.
CONTRAST_SIGMA, MISFIT_SIGMA, SOFTNESS_SIGMA = 1.2, 1.8, 4.0
# As shares of the local contrast's variance: what one frame cannot tell, what a lone pixel may be off by,
# and where a misfit means that a frame shows something else.
UNRESOLVED, LONE_SLACK, FOREIGN = 0.3, 0.12, 2.0
# In units of the tolerated variance.
LONE_LIMIT, FOREIGN_LIMIT, CONFLICT_LIMIT = 20.0, 16.0, 2.0
# At this softness a sample counts half. Noise feigns the second, times its size over the detail's.
SOFTNESS, SOFTNESS_DOUBT = 0.1, 0.1
# In variances of the contrast: no blur leaves a larger misfit.
MOST_FADING = 2.0
# Nor does it change the light in a place: of the misfit, no more than this outlasts smoothing.
MOST_NET = 0.2
# What makes frames differ broadly, such as haze, does not stop at fine scales, and neighbours share it.
SHADING_FACTOR = 3.0


class Strictness(NamedTuple):
    first_slack: float  # the share of the contrast's variance by which an upscale of one frame may be off
    slack: float  # the same for a solved image
    free_misfit: float  # in tolerated variances: up to here, a sample keeps its weight
    unknowns: float  # that are fitted for each output pixel
    precedence: float  # the trusted frame's weight


# In a moving scene, neighbouring frames share the errors of their motion, so they vouch less for each other.
LENIENT, STRICT = Strictness(2.0, 0.2, 2.0, 1.5, 1.0), Strictness(0.3, 0.0, 1.3, 5.0, 4.0)


class Trust(NamedTuple):
    weights: Array  # (1, k, h, w)
    density: Array  # (H, W): their sum on each pixel
    noise: Array  # (H, W): the usual error of a sample, or more on a star


class Comparison(NamedTuple):
    """One frame against its prediction."""

    prediction: Array  # (planes, h, w), with the frame's own values where it does not count
    difference: Array  # (planes, h, w)
    contrast: Array  # (h, w): the local mean square of the prediction's finest detail
    counted: Array

    @property
    def squares(self) -> Array:
        return _mean_square(self.difference)


class Fit(NamedTuple):
    """Of one frame. Each is (h, w), and all but the weight are variances."""

    weight: Array  # for its noise, its blur, its lone pixels and its highlights
    misfit: Array
    tolerance: Array
    usual: Array
    contrast: Array


def measure_trust(problem: Problem, image: Array, tuning: Tuning, before: Trust | None) -> Trust:
    """`before` is the trust that `image` was made with, or None for the first image."""
    xp, strictness = problem.projector.xp, STRICT if tuning.scene == "moving" else LENIENT
    slack = strictness.first_slack if before is None else strictness.slack
    predictions, weights = problem.projector.project(image), problem.weights.copy()
    others, excess = list(range(weights.shape[1])), 0.0
    if tuning.scene != "seeing":
        # Only its noise and its blur speak against the trusted frame. Where it does not fit, the rest give
        # way. Raising its weight instead would weaken the prior, and draw the conflict as a grid.
        fit = _fit(problem, others.pop(tuning.trusted_frame), predictions, tuning, slack)
        weights[0, tuning.trusted_frame] *= fit.weight * strictness.precedence
        excess = xp.clip(fit.misfit / fit.tolerance / CONFLICT_LIMIT - 1, 0, 10)
    if before is not None:
        support, conflict = _at_each_sample(problem, before.weights, tuning.trusted_frame, excess)

    def weigh(index: int) -> None:
        weight, misfit, tolerance, usual, contrast = _fit(problem, index, predictions, tuning, slack)
        if before is None:  # the trusted frame is as noisy as this one, and the frames are not yet levelled
            tolerance += usual + tuning.shading**2
        else:
            own = before.weights[0, index]
            rest = xp.maximum(support[index] - own, 0) / (strictness.unknowns * problem.zoom**2)
            misfit *= 1 + own / (rest + usual / (UNRESOLVED * contrast + 1e-12))
            weight /= 1 + conflict[index] ** 2
        weight /= 1 + xp.maximum(misfit / tolerance - strictness.free_misfit, 0) / 2
        weights[0, index] *= weight / (1 + (misfit / (FOREIGN_LIMIT * tolerance + FOREIGN * contrast)) ** 2)

    # A device and its stream belong to one thread.
    list((map if on_device(weights) else parallel_map)(weigh, others))
    return Trust(weights, problem.density(weights), _usual_error(image, problem.zoom, tuning))


def compare(problem: Problem, index: int, prediction: Array) -> Comparison:
    xp, data, counted = module_of(prediction), problem.data[:, index], problem.weights[0, index] > 0
    prediction = xp.where(counted, prediction.astype(np.float32, copy=False), data)
    difference = data - prediction
    if problem.clipped is not None:  # a clipped sample agrees with anything brighter
        difference = xp.where(problem.clipped[:, index], xp.maximum(difference, 0), difference)
    # On a mosaic, the neighbours of the same colour are two sites away.
    detail = prediction - smooth(prediction, box(3, 2 if problem.cfa else 1))
    contrast = smooth(_mean_square(detail), gaussian(CONTRAST_SIGMA))
    return Comparison(prediction, difference, contrast, counted)


def is_lone(errors: Array) -> Array:
    """The pixels that are far off, and by several times as much as their eight neighbours together."""
    return (errors > LONE_LIMIT) & (errors > 7 * smooth(errors, box(3)))


def local_mean(values: Array, counted: Array, sigma: float) -> Array:
    taps, counted = gaussian(sigma), counted.astype(np.float32)
    return smooth(values * counted, taps) / module_of(values).maximum(smooth(counted, taps), 0.05)


def rejected_share(problem: Problem, weights: Array) -> Array:
    """(H, W): the share of each pixel's measurements that is left out."""
    xp = problem.projector.xp
    lost = problem.coverage(xp.maximum(problem.weights - weights, 0))
    return xp.minimum(lost / xp.maximum(problem.coverage(problem.weights), 1e-3), 1)


def _fit(problem: Problem, index: int, predictions: Array, tuning: Tuning, slack: float) -> Fit:
    xp, comparison = module_of(predictions), compare(problem, index, predictions[:, index])
    prediction, _, contrast, counted = comparison
    sensor, squares = tuning.variance(prediction.mean(axis=0)), comparison.squares
    usual = sensor + tuning.roughness**2 * contrast
    tolerance = usual + (tuning.misfits[index] - 1) * sensor
    counted &= ~is_lone(squares / (tolerance + LONE_SLACK * contrast))
    # Noise and the model's own errors feign softness. It is only to be expected where things or the air move.
    doubted = tuning.scene == "flat"
    net = _mean_square(smooth(comparison.difference, gaussian(1.5))) if doubted else None
    softness, unexplained = _softness(comparison, sensor, net, mosaic=bool(problem.cfa))
    halving = SOFTNESS + doubted * min(tuning.roughness, 1.5 * SOFTNESS)
    weight = counted * usual / tolerance / (1 + (xp.maximum(softness, 0) / halving) ** 2)
    if net is not None and index != tuning.trusted_frame:  # even a little of such a sample would draw a grid
        weight /= 1 + (net / (FOREIGN_LIMIT * (tolerance + tuning.shading**2) + contrast / 10)) ** 2
    if problem.clipped is not None:
        exceeded = problem.clipped[:, index] & (prediction > problem.data[:, index] + 2 * tuning.noise)
        weight *= ~exceeded.all(axis=0)
    # To be sharper than the image is no fault; and a soft trusted frame is in no conflict with sharp ones.
    excused = (softness < 0) | (index == tuning.trusted_frame and tuning.scene != "seeing")
    squares = xp.where(excused, xp.minimum(unexplained, squares), squares)
    return Fit(
        weight, local_mean(squares, counted, MISFIT_SIGMA), tolerance + slack * contrast, usual, contrast
    )


def _softness(
    comparison: Comparison, noise: Array, net: Array | None, *, mosaic: bool
) -> tuple[Array, Array]:
    """How much blurrier a frame is than its prediction at each place, and the squared errors that remain.

    At 1, it has a further blur of about one pixel; below 0, it is sharper. Flat places give 0.
    """
    prediction, difference, contrast, counted = comparison
    change = smooth(prediction, box(3, 2) if mosaic else gaussian(1)) - prediction
    if (
        doubted := net is not None
    ):  # a thing that is missing also looks faded, but leaves far more misfit than any blur
        squares = smooth(comparison.squares, gaussian(1.5))
        counted = counted & ((squares < MOST_FADING * contrast + 4 * noise) | (net < MOST_NET * squares))
    softness = smooth((difference * change).mean(axis=0) * counted, gaussian(SOFTNESS_SIGMA))
    power = smooth(_mean_square(change), gaussian(SOFTNESS_SIGMA)) + noise / 10
    softness = (softness - softness.clip(0, doubted * SOFTNESS_DOUBT * (power * noise) ** 0.5)) / power
    return softness, _mean_square(difference - softness * change)


def _at_each_sample(problem: Problem, weights: Array, trusted_frame: int, its_map: Array) -> Array:
    """(2, k, h, w): the weight of all frames but the trusted one there, and what that one's map holds."""
    maps = problem.projector.xp.zeros((2, *weights.shape[1:]), np.float32)
    maps[0] = weights[0]
    maps[0, trusted_frame], maps[1, trusted_frame] = 0, its_map
    image = problem.polygons.back_project(maps) * problem.zoom**2
    del maps
    return problem.polygons.project(image)


def _usual_error(image: Array, zoom: float, tuning: Tuning) -> Array:
    grey = image.mean(axis=0)
    soft = smooth(grey, gaussian(0.9 * zoom))
    contrast = smooth((smooth(grey, gaussian(0.4 * zoom)) - soft) ** 2, gaussian(CONTRAST_SIGMA * zoom))
    return module_of(image).sqrt(
        tuning.variance(soft)
        + max(tuning.roughness, tuning.roundness) ** 2 * contrast
        + (SHADING_FACTOR * tuning.shading) ** 2
    )


def _mean_square(planes: Array) -> Array:
    return planes[0] * planes[0] if len(planes) == 1 else (planes * planes).mean(axis=0)
