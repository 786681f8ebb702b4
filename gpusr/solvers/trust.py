"""How much each sample counts: by how well its frame fits there, against an image made without that frame.

An image absorbs a share h of each of its samples' errors. Dividing a misfit by 1 − h undoes that, as leaving
the frame out would, and needs no further solve.
"""

from typing import NamedTuple

import numpy as np

from ..camera.burst import FILLED
from ..runtime.arrays import Array, ArrayModule
from ..runtime.filters import box, gaussian, smooth
from ..runtime.fusion import fused, mean_product, per_plane
from .problem import Problem
from .tuning import Scene, Tuning

# In frame pixels: the neighbourhoods that a contrast, a misfit and a softness are taken over.
CONTRAST_SIGMA, MISFIT_SIGMA, SOFTNESS_SIGMA = 1.2, 1.8, 4.0
# As shares of the local contrast's variance: what one frame cannot tell, what a lone pixel may be off by,
# and where a misfit means that a frame shows something else.
UNRESOLVED, LONE_SLACK, FOREIGN = 0.3, 0.12, 2.0
# In units of the tolerated variance.
LONE_LIMIT, FOREIGN_LIMIT, CONFLICT_LIMIT = 20.0, 16.0, 2.0
# At this softness a sample counts half. Noise feigns the second, times its size over the detail's.
SOFTNESS, SOFTNESS_DOUBT = 0.1, 0.1
# As a share of the noise variance: the image keeps some from a frame with precedence. To lack it is no blur.
KEPT_NOISE = 0.25
# In variances of the contrast: no blur leaves a larger misfit.
MOST_FADING = 2.0
# Nor does it change the light in a place: of the misfit, no more than this outlasts smoothing.
MOST_NET = 0.2
# What makes frames differ broadly, such as haze, does not stop at fine scales, and neighbours share it.
SHADING_FACTOR = 3.0
BOUND_WEIGHT = 0.01  # of a clipped sample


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
    """Some frames against their predictions."""

    prediction: Array  # (planes, n, h, w), with a frame's own values where it does not count
    difference: Array  # (planes, n, h, w)
    squares: Array  # (n, h, w): of the difference
    contrast: Array  # the local mean square of the prediction's finest detail
    counted: Array


class Fit(NamedTuple):
    """Of some frames. Each is (n, h, w), and all but the weight are variances."""

    weight: Array  # for its noise, its blur, its lone pixels and its highlights
    misfit: Array
    tolerance: Array
    usual: Array
    contrast: Array


def measure_trust(
    problem: Problem, image: Array, predictions: Array, tuning: Tuning, before: Trust | None
) -> Trust:
    """`before` is the trust that `image` was made with, or None for the first image."""
    xp, strictness = problem.projector.xp, STRICT if tuning.scene == "moving" else LENIENT
    slack = strictness.first_slack if before is None else strictness.slack
    weights, trusted = problem.weights.copy(), slice(tuning.trusted_frame, tuning.trusted_frame + 1)
    excess, its_fit = xp.zeros_like(weights[0, trusted]), None
    if tuning.scene != "seeing":
        # Only its noise and its blur speak against the trusted frame. Where it does not fit, the rest give
        # way. Raising its weight instead would weaken the prior, and draw the conflict as a grid.
        its_fit = _fit(problem, trusted, predictions, tuning, slack)
        excess = xp.clip(its_fit.misfit / its_fit.tolerance / CONFLICT_LIMIT - 1, 0, 10)
    if before is not None:
        support, conflict = _at_each_sample(problem, before, tuning.trusted_frame, excess[0])

    def weigh(frames: slice) -> None:
        if its_fit and frames == trusted:
            return
        fit = _fit(problem, frames, predictions, tuning, slack)
        if before is None:
            weight = _first_weight(*fit, tuning.shading**2, strictness.free_misfit)
        else:
            others = before.weights[0, frames], support[frames], conflict[frames]
            weight = _later_weight(
                *fit, *others, strictness.unknowns * problem.zoom**2, strictness.free_misfit
            )
        weights[0, frames] *= weight[0]

    problem.map_frames(weigh)
    if its_fit:
        weights[0, trusted] = problem.weights[0, trusted] * its_fit.weight * strictness.precedence
    return Trust(weights, problem.density(weights), _usual_error(image, problem.zoom, tuning))


def compare(problem: Problem, frames: slice | list[int], prediction: Array) -> Comparison:
    counted = problem.weights[0, frames] > FILLED
    clipped = 0 if problem.clipped is None else problem.clipped[:, frames]
    prediction, difference = _compared(problem.data[:, frames], prediction, counted, clipped)
    # On a mosaic, the neighbours of the same colour are two sites away.
    detail = smooth(prediction, box(3, 2 if problem.cfa else 1))
    detail -= prediction
    contrast = smooth(mean_product(detail, detail), gaussian(CONTRAST_SIGMA))
    return Comparison(prediction, difference, mean_product(difference, difference), contrast, counted)


def is_lone(errors: Array) -> Array:
    """The pixels that are far off, and by several times as much as their eight neighbours together."""
    return (errors > LONE_LIMIT) & (errors > smooth(errors, box(3) * 7**0.5))


def local_mean(values: Array, counted: Array, sigma: float) -> Array:
    taps, counted = gaussian(sigma), counted.astype(np.float32)
    return smooth(values * counted, taps) / smooth(counted, taps).clip(0.05, None)


def rejected_share(problem: Problem, trust: Trust, trusted_frame: int) -> Array:
    """(H, W): the share of each pixel's measurements that is left out."""
    xp = problem.projector.xp
    # Only the trusted frame can count for more than it was offered.
    surplus = xp.maximum(trust.weights[:, trusted_frame] - problem.weights[:, trusted_frame], 0)
    kept = trust.density - problem.polygons.back_project_frame(surplus, trusted_frame)[0]
    coverage = problem.coverage(problem.weights)
    return xp.clip((coverage - kept * problem.zoom**2) / xp.maximum(coverage, 1e-3), 0, 1).astype(np.float32)


def _fit(problem: Problem, frames: slice, predictions: Array, tuning: Tuning, slack: float) -> Fit:
    comparison = compare(problem, frames, predictions[:, frames])
    prediction, difference, squares, contrast, counted = comparison
    sensor = tuning.variance(prediction.mean(axis=0) if len(prediction) > 1 else prediction[0])
    misfits = per_plane(squares, tuning.misfits[frames])
    trusted = per_plane(
        squares, [index == tuning.trusted_frame for index in range(frames.start, frames.stop)]
    )
    usual, tolerance, errors = _tolerances(sensor, contrast, squares, misfits, tuning.roughness**2)
    counted &= ~is_lone(errors)
    # Noise and the model's own errors feign softness. It is only to be expected where things or the air move.
    doubted, net = tuning.scene == "flat", None
    if doubted:
        broad = smooth(difference, gaussian(1.5))
        net = mean_product(broad, broad)
    softness, unexplained = _softness(comparison, sensor, net, tuning.scene, mosaic=bool(problem.cfa))
    if problem.clipped is None:
        usable = counted
    else:
        # A bound must not hold the image down, or the rim of a highlight rings. Where things move, the
        # image cannot be left to the other frames, so a bound counts until it is exceeded.
        slight = problem.clipped[:, frames]
        if tuning.scene != "flat":
            slight = slight & (prediction > problem.data[:, frames] + 2 * tuning.noise)
        else:  # nor may the prior wear away a highlight that only the trusted frame shows
            slight = slight & (trusted * (problem.data[:, frames] - prediction) < 3 * usual**0.5)
        usable = counted * (1 - np.float32(1 - BOUND_WEIGHT) * slight.all(axis=0))
    halving = SOFTNESS + doubted * min(tuning.roughness, 1.5 * SOFTNESS)
    (weight,) = _sound_weight(
        usual,
        tolerance,
        contrast,
        usable,
        softness,
        halving,
        0 if net is None else net,
        trusted,
        tuning.shading**2,
    )
    (squares,) = _unexcused(squares, unexplained, softness, trusted, tuning.scene != "seeing")
    misfit = local_mean(squares, counted, MISFIT_SIGMA)
    return Fit(weight, misfit, tolerance + slack * contrast, usual, contrast)


def _softness(
    comparison: Comparison, noise: Array, net: Array | None, scene: Scene, *, mosaic: bool
) -> tuple[Array, Array]:
    """How much blurrier a frame is than its prediction at each place, and the squared errors that remain.

    At 1, it has a further blur of about one pixel; below 0, it is sharper. Flat places give 0.
    """
    prediction, difference, squares, contrast, counted = comparison
    change = smooth(prediction, box(3, 2) if mosaic else gaussian(1))
    change -= prediction
    if net is not None:
        (counted,) = _is_blur(smooth(squares, gaussian(1.5)), contrast, noise, net, counted)
    agreement, power, taps = (
        mean_product(difference, change),
        mean_product(change, change),
        gaussian(SOFTNESS_SIGMA),
    )
    sums = smooth(agreement * counted, taps), smooth(power, taps)
    softness, unexplained = _fitted_softness(
        *sums,
        agreement,
        power,
        squares,
        noise,
        SOFTNESS_DOUBT * (scene == "flat"),
        KEPT_NOISE * (scene == "moving"),
    )
    return softness, unexplained


@fused
def _compared(
    xp: ArrayModule, data: Array, prediction: Array, counted: Array, clipped: Array
) -> tuple[Array, Array]:
    difference = (data - prediction) * counted
    # A clipped sample agrees with anything brighter.
    return data - difference, difference - clipped * xp.minimum(difference, 0)


@fused
def _tolerances(
    xp: ArrayModule, sensor: Array, contrast: Array, squares: Array, misfit: Array, roughness: float
) -> tuple[Array, Array, Array]:
    """A good frame's variance, this frame's, and the squared errors over what a lone pixel may have."""
    usual = sensor + roughness * contrast
    tolerance = usual + (misfit - 1) * sensor
    return usual, tolerance, squares / (tolerance + LONE_SLACK * contrast)


@fused
def _is_blur(
    xp: ArrayModule, squares: Array, contrast: Array, noise: Array, net: Array, counted: Array
) -> tuple[Array]:
    """A thing that is missing also looks faded, but leaves far more misfit than any blur."""
    return (counted & ((squares < MOST_FADING * contrast + 4 * noise) | (net < MOST_NET * squares)),)


@fused
def _fitted_softness(xp: ArrayModule, *values: Array) -> tuple[Array, Array]:
    local_agreement, local_power, agreement, power, squares, noise, doubt, kept = values
    local_power = local_power + noise / 10
    feigned = xp.minimum(xp.maximum(local_agreement, 0), doubt * xp.sqrt(local_power * noise) + kept * noise)
    softness = (local_agreement - feigned) / local_power
    return softness, xp.maximum(squares + softness * (softness * power - 2 * agreement), 0)


@fused
def _sound_weight(xp: ArrayModule, *values: Array) -> tuple[Array]:
    usual, tolerance, contrast, usable, softness, halving, net, trusted, shading = values
    soft = xp.maximum(softness, 0) / halving
    # Even a little of a sample with other light would draw a grid.
    foreign = (1 - trusted) * net / (FOREIGN_LIMIT * (tolerance + shading) + contrast / 10)
    return (usual * usable / (tolerance * (1 + soft * soft) * (1 + foreign * foreign)),)


@fused
def _unexcused(
    xp: ArrayModule, squares: Array, unexplained: Array, softness: Array, trusted: Array, privileged: float
) -> tuple[Array]:
    """To be sharper than the image is no fault; and a soft trusted frame does not oppose sharp ones."""
    excused = (softness < 0) | (trusted * privileged > 0)
    return (squares - excused * xp.maximum(squares - unexplained, 0),)


@fused
def _first_weight(xp: ArrayModule, *values: Array) -> tuple[Array]:
    weight, misfit, tolerance, usual, contrast, shading, free = values
    # The trusted frame is as noisy as this one, and the frames are not yet levelled.
    return (weight / _penalty(xp, misfit, tolerance + usual + shading, contrast, free),)


@fused
def _later_weight(xp: ArrayModule, *values: Array) -> tuple[Array]:
    weight, misfit, tolerance, usual, contrast, own, support, conflict, unknowns, free = values
    rest = xp.maximum(support - own, 0) / unknowns
    unseen_misfit = misfit * (1 + own / (rest + usual / (UNRESOLVED * contrast + 1e-12)))
    return (weight / ((1 + conflict * conflict) * _penalty(xp, unseen_misfit, tolerance, contrast, free)),)


def _penalty(xp: ArrayModule, misfit: Array, tolerance: Array, contrast: Array, free: Array) -> Array:
    foreign = misfit / (FOREIGN_LIMIT * tolerance + FOREIGN * contrast)
    return (1 + xp.maximum(misfit / tolerance - free, 0) / 2) * (1 + foreign * foreign)


def _at_each_sample(problem: Problem, trust: Trust, trusted_frame: int, its_map: Array) -> Array:
    """(2, k, h, w): the weight of all frames but the trusted one there, and what that one's map holds."""
    planes = problem.projector.xp.stack([trust.weights[0, trusted_frame], its_map])
    image = problem.polygons.back_project_frame(planes, trusted_frame)
    image[0] = trust.density - image[0]
    return problem.polygons.project(image * problem.zoom**2).astype(np.float32, copy=False)


def _usual_error(image: Array, zoom: float, tuning: Tuning) -> Array:
    grey = image.mean(axis=0)
    soft = smooth(grey, gaussian(0.9 * zoom))
    contrast = smooth((smooth(grey, gaussian(0.4 * zoom)) - soft) ** 2, gaussian(CONTRAST_SIGMA * zoom))
    rough = max(tuning.roughness, tuning.roundness) ** 2
    return (tuning.variance(soft) + rough * contrast + (SHADING_FACTOR * tuning.shading) ** 2) ** 0.5
