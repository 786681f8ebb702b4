"""Fits the noise model to residuals: the noise level function, the roughness, and each frame's part."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...model.noise import LEAST_NOISE, SHADING_FACTOR, Noise
from ...runtime.arithmetic import mean_product, plane_mean
from ...runtime.arrays import Array, HostArray, to_host
from ...runtime.filters import box, smooth
from ...runtime.fusion import per_plane
from ...runtime.interpolation import interpolation_matrix
from ...solvers.gradients import gradient_energy
from ...solvers.likelihood.residuals import Residuals
from ...solvers.likelihood.weights import MESH_ERROR, VARIANCE_TOLERANCE
from ...solvers.problem import Problem
from .regression import gamma_step

# In frame pixels. A larger error that grows with the gradient is wrong motion, and must not pass for usual.
MOST_ROUGHNESS = 0.06
# The noise level function has so many knots, at quantiles of the brightness.
LEVELS = 6
# Of each patch, about so many samples are looked at.
MOST_SAMPLES = 12_000
# Outliers and wrong motion only ever add to a residual, so this low quantile still measures the noise.
QUIET = 0.25
# A frame whose smooth residual has more than so many times the variance of a good frame's is under cloud.
CLOUDY = 4
# Aliasing makes equally sharp frames differ by up to this much blur, where 1 is a Gaussian of σ = 1 px.
LEAST_BLUR = 0.15


class Samples(NamedTuple):
    """Flat arrays, of samples that count and are not clipped. Squares are in a frame's own units."""

    frame: HostArray
    brightness: HostArray
    energy: HostArray  # |∇x|²
    moved: HostArray  # how far the mesh has left the homography, from 0 to 1
    kept: HostArray  # the robust weight
    detail: HostArray  # the local mean square of the residual, without its shading
    shading: HostArray  # the square of the residual's smooth part
    agreement: HostArray  # the residual, times what a blur would change in the prediction
    power: HostArray  # the square of that change

    @classmethod
    def of(
        cls, problem: Problem, image: Array, frames: list[int], moved: Array | None, kept: Array | None
    ) -> "Samples":
        """`moved` is (k, h, w) and `kept` (1, k, h, w), if a solve has given them."""
        xp = problem.projector.xp
        predictions = problem.predicted(image)
        energies = problem.sampled(gradient_energy(image, problem.zoom)[None])[0]
        stride = len(frames) * predictions[0, 0].size // (MOST_SAMPLES * len(problem.patches)) | 1

        def measure(some: slice) -> HostArray:
            prediction = predictions[:, some]
            plane = problem.data[0, some]
            brightness = plane_mean(prediction)
            residuals = Residuals.of(problem, some, prediction, 1)
            # Places of one exact value, such as black bars, show no sensor.
            usable = residuals.counted * (smooth(abs(plane - smooth(plane, box(3))), box(7)) > 1e-5)
            if problem.clipped is not None:
                usable *= ~problem.clipped[:, some].any(axis=0)
            maps = [
                usable,
                problem.weights[0, some],
                xp.broadcast_to(per_plane(plane, range(some.start, some.stop)), plane.shape),
                brightness,
                energies[some],
                0 * usable if moved is None else xp.broadcast_to(moved[some], plane.shape),
                usable if kept is None else kept[0, some],
                residuals.local_square,
                mean_product(residuals.shading, residuals.shading),
                *residuals.against_blur(problem, some, brightness),
            ]
            return to_host(xp.stack([each.reshape(-1)[::stride] for each in maps]))

        rows = np.hstack([np.empty((11, 0), np.float32), *problem.map_frames(measure, frames)])
        weights, frame, brightness, energy, moves, robust, *squares = rows[1:, rows[0] > 0]
        gain, offset = (each[frame.astype(int)] for each in (problem.model.gains, problem.model.offsets))
        energy, *squares = (each * gain**2 * weights for each in (energy, *squares))
        return cls(frame.astype(int), gain * brightness + offset, energy, moves, robust, *squares)


def fit_noise(noise: Noise, samples: Samples, factors: HostArray) -> Noise:
    """Robust gamma regression of the local mean squares on the brightness and on the gradient's energy.

    `factors` (k,) are each frame's variance over a typical frame's.
    """
    if len(samples.detail) < LEVELS**2:
        return noise
    levels = np.quantile(samples.brightness, np.linspace(0, 1, LEVELS)) + 1e-5 * np.arange(LEVELS)
    hats = interpolation_matrix(samples.brightness, levels)
    design = np.column_stack([hats, samples.energy])
    guard = (LEAST_NOISE / 2) ** 2
    observed = samples.detail.astype(np.float64) / factors[samples.frame] + guard
    known = MESH_ERROR**2 / 2 * samples.moved * samples.energy + guard
    quiet = [np.quantile(observed[hat >= hat.max() / 2], QUIET) for hat in hats.T]
    expected = np.interp(samples.brightness, levels, quiet) + MOST_ROUGHNESS**2 * samples.energy
    steps = np.diff(np.eye(LEVELS, LEVELS + 1), axis=0)
    # Graduated non-convexity: the limit tightens, so that no level is stuck below its samples from the start.
    for limit in VARIANCE_TOLERANCE * np.geomspace(4, 1, 5).repeat([1, 1, 1, 1, 4]):
        robust = 1 / (1 + (observed / (limit * expected)) ** 4)
        # A brightness that has no flat places takes its neighbours' variance.
        smoothing = steps.T @ steps * len(observed) / 1000 / np.median(expected) ** 2
        fitted = gamma_step(design, observed - known, expected, robust, smoothing)
        expected = design @ fitted + known
    variances = np.maximum(fitted[:LEVELS], LEAST_NOISE**2)
    return replace(
        noise,
        levels=levels.tolist(),
        variances=variances.tolist(),
        sigma=float(np.sqrt(np.median(variances))),
        roughness=min(float(np.sqrt(fitted[LEVELS])), MOST_ROUGHNESS),
    )


def fit_smooth_noise(noise: Noise, samples: Samples) -> Noise:
    """With the size of the smooth differences between frames."""
    if not len(samples.detail):
        return noise
    return replace(noise, shading=float(np.sqrt(_shading_variance(samples, slice(None)))))


def _shading_variance(samples: Samples, some: HostArray | slice) -> float:
    # Under a mesh, most of a smooth residual is the mesh's error.
    quiet = np.quantile(samples.shading[some] / (1 + 3 * samples.moved[some]), QUIET)
    return float(quiet / ndtri((1 + QUIET) / 2) ** 2)


def fit_factors(noise: Noise, samples: Samples, gains: HostArray) -> HostArray:
    """(k,): each frame's variance over that of a good frame. `gains` (k,) are the frames' brightnesses."""
    count = len(gains)
    if not len(samples.detail):
        return np.ones(count)
    ratios = samples.detail / (_variances(noise, samples) + noise.roughness**2 * samples.energy)
    ratios = np.array(
        [np.quantile(ratios[own], QUIET) if own.any() else np.nan for own in _by_frame(samples, count)]
    )
    # A frame that the image leans on fits it better than any frame really is.
    good = max(np.nanquantile(ratios, QUIET), 1 / VARIANCE_TOLERANCE)
    clouds = _cloud_variances(samples, gains) / np.median(_variances(noise, samples))
    return np.asarray(np.fmax(ratios / (good * np.sqrt(VARIANCE_TOLERANCE)), 1) + clouds)


def _cloud_variances(samples: Samples, gains: HostArray) -> HostArray:
    """(k,): under a cloud, a frame's fine detail may fit well while its smooth part is wrong all over."""
    variances = np.array(
        [_shading_variance(samples, own) if own.any() else 0 for own in _by_frame(samples, len(gains))]
    )
    # A clear frame has a smooth residual too. The noise's part of it is alike in all frames, but the part
    # that the image itself gets wrong grows with the frame's exposure.
    from_noise = np.quantile(variances, QUIET)
    from_image = np.quantile(variances / gains**2, QUIET) * gains**2
    return np.asarray(SHADING_FACTOR * np.maximum(variances - CLOUDY * np.maximum(from_noise, from_image), 0))


def fit_softness(noise: Noise, samples: Samples, count: int) -> HostArray:
    """(count,): each frame's blur beyond that of the sharpest tenth, against their average."""
    if not len(samples.detail):
        return np.zeros(count)
    variances = _variances(noise, samples)
    precision = 1 / (variances + samples.detail + samples.energy / 10)
    agreement, power = (
        np.bincount(samples.frame, precision * each, count)
        for each in (samples.agreement, samples.power + variances / 10)
    )
    blurs = agreement / np.where(power > 0, power, np.nan)
    sharpest = np.nanpercentile(blurs, 10)
    beyond = np.sqrt(np.fmax(np.fmax(blurs - sharpest, 0) ** 2 - LEAST_BLUR**2, 0))
    return np.asarray(beyond / (1 - min(sharpest, 0)))


def frame_weights(noise: Noise, samples: Samples, factors: HostArray) -> list[float]:
    """Each frame's mean robust weight where there is detail, over its noise factor."""
    # Detail counts only up to the noise, so that a few bright stars do not decide a whole frame's weight.
    interest = samples.energy / (samples.energy + 10 * _variances(noise, samples)) + 1e-9
    return [
        float(np.average(samples.kept[own], weights=interest[own])) / factor if own.any() else 1.0
        for own, factor in zip(_by_frame(samples, len(factors)), factors.tolist(), strict=True)
    ]


def _variances(noise: Noise, samples: Samples) -> HostArray:
    return np.asarray(noise.variance(samples.brightness.astype(np.float32)))


def _by_frame(samples: Samples, count: int) -> Iterable[HostArray]:
    return (samples.frame == number for number in range(count))
