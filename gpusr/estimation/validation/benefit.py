"""What the result gains over one frame and over the stack, judged by frames that the solve did not see.

The result differs from each of those. The unseen frames say which share of that difference is real, for the
coarse and the fine part of it. A share below a half is a loss. No frame can check a blur that all have, so
the result is judged with that blur put back.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...camera.burst import FILLED
from ...model.noise import Noise
from ...operators.optics import Blur
from ...registration.sampling import distinct_positions
from ...runtime.arrays import HostArray, to_host
from ...runtime.filters import gaussian, smooth
from ...solvers.problem import Problem
from ...solvers.reweighted import Estimate
from .halves import HalfPictures
from .single_frame import SingleFrame

# The next five estimate the result's own error. They were fitted on random cameras and standard bursts.

# As a share of the result's finest detail: what lies beyond the reach of any burst.
OUT_OF_REACH = 0.02
# As the same share: what frames from one sub-pixel position cannot show.
UNSAMPLED = 0.9
# As the same share: what a camera's own processing has changed in all frames alike.
LOST_IN_CAMERA = 4
# A frame shows about one part in so many of the power of an error in the finest detail.
DETAIL_PER_ALIAS = 7
# As a share of the change by undoing a blur: the error that this leaves.
BLUR_LEFT = 0.06
# So many sub-pixel positions just determine an image at zoom 2.
POSITIONS_AT_ZOOM_2 = 4
# Frames that show a smaller share of a difference's power say little about it, as on a tripod.
LEAST_SEEN = 0.005
# In pixels: the side of JPEG's blocks, and of most video codecs'.
BLOCK = 8
# JPEG of quality 40 has a blockiness of 1.5, and of quality 90 about 1.1.
BLOCKY = 1.25


class Benefit(NamedTuple):
    """Mean squares over the output, but for `aliasing` and `blockiness`. A loss is below 0."""

    detail: float  # gained over one frame, besides the noise
    sharpening: float  # the change by undoing the shared blur, which is no measured gain
    noise: float  # taken out of that frame
    remaining: float  # an estimate of the result's own error
    aliasing: float  # the squared error that fine detail removes, over the power of the result's finest band
    blockiness: float  # the residual's steps on a grid of blocks, over those elsewhere
    over_stack: float | None = None  # gained over the stack; jobs of version 2 did not measure it

    @property
    def decibels(self) -> float:
        return self._in_decibels(self.detail + self.noise)

    @property
    def lead(self) -> float | None:
        """In dB over the stack."""
        return None if self.over_stack is None else self._in_decibels(self.over_stack)

    def _in_decibels(self, gain: float) -> float:
        # To undo a blur and put it back leaves an error of its own, and a loss within that is none.
        gain = max(gain, min(gain + BLUR_LEFT * self.sharpening, 0))
        return float(np.copysign(10 * np.log10(1 + abs(gain) / self.remaining), gain))


class _Sums(NamedTuple):
    """Pairs are for one frame and for the stack, and within them for the coarse and the fine."""

    normal: HostArray  # (2, 2, 2): of the regression of a baseline's residual on the differences' predictions
    scores: HostArray  # (2, 2)
    products: HostArray  # (2, 2, 2): of the differences themselves, on the output
    # On the output: 1, the frame's noise, the sharpening, the finest detail, the variance, and half of the
    # halves' difference.
    squares: HostArray
    misfit: HostArray  # on the unseen frames: 1, and the result's squared residual beyond the noise
    steps: HostArray  # (2, 2, BLOCK)


def measure_benefit(
    estimate: Estimate, halves: HalfPictures, stack: HostArray, noise_model: Noise, processed: float
) -> Benefit | None:
    """`stack` was made of the first half's frames. None if nothing counts in the second half."""
    if not halves.unseen:
        return None
    sums = _sums(estimate, halves, stack, noise_model)
    if not sums.misfit[0] or not sums.squares[3]:
        return None
    noise, sharpening, finest, variance, averaged = sums.squares[1:] / sums.squares[0]
    samples_per_pixel = sums.misfit[0] / sums.squares[0]
    gains = [_gain(*each, samples_per_pixel) / sums.squares[0] for each in zip(*sums[:3], strict=True)]
    steps = sums.steps[0] / np.maximum(sums.steps[1], 1)
    blockiness = (steps.max(axis=1) / (np.median(steps, axis=1) + 1e-20)).min()
    detail = gains[0].sum() - noise
    misfit = sums.misfit[1] / sums.misfit[0]
    variety = _variety(estimate.problem)
    remaining = (OUT_OF_REACH + UNSAMPLED / variety**2 + LOST_IN_CAMERA * processed) * finest
    # With few positions, most of a half's misfit is its want of the other half, and does not remain.
    unexplained = max(misfit, 0) * min(variety / POSITIONS_AT_ZOOM_2, DETAIL_PER_ALIAS)
    remaining += variance + unexplained + max(detail, 0) / np.sqrt(variety)
    remaining += BLUR_LEFT * sharpening
    # All that is of one half. The other half of the frames averages out half of its independent error.
    figures = (
        detail + averaged,
        sharpening,
        noise,
        remaining,
        gains[0][1] / finest,
        blockiness,
        gains[1].sum(),
    )
    return Benefit(*map(float, figures))


def _variety(problem: Problem) -> float:
    """How many sub-pixel positions the frames have, counted for a grey sensor at zoom 2."""
    motion = problem.motion
    # Local motion brings positions of its own.
    positions = (
        len(motion.transforms) if motion.flows else distinct_positions(motion.transforms, motion.region, 6)
    )
    return float(positions / (2 if problem.cfa else 1) / (problem.zoom / 2) ** 2)


def _gain(normal: HostArray, scores: HostArray, products: HostArray, samples_per_pixel: float) -> HostArray:
    """(2,): by how much the coarse and the fine difference lower the squared error."""
    # Of a difference that the frames cannot see, half is taken to be real, which is neither gain nor loss.
    ridge = LEAST_SEEN * samples_per_pixel * np.diag(products) + 1e-30
    shares = np.linalg.solve(normal + np.diag(ridge), scores + ridge / 2).clip(0, 1)
    return np.asarray((2 * shares - 1) * products.sum(axis=1))


def _sums(estimate: Estimate, halves: HalfPictures, stack: HostArray, noise_model: Noise) -> _Sums:
    image = halves.best[0]
    unseen = halves.unseen
    problem = estimate.problem
    xp = problem.projector.xp
    sharp = to_host(image)

    def with_blur(planes: HostArray) -> HostArray:
        return (
            planes
            if problem.model.psf is None
            else Blur(problem.model.psf, np, sharp.shape[1:]).forward(planes)
        )

    result = with_blur(sharp)

    def predicted(planes: HostArray) -> HostArray:
        return to_host(problem.upright.shaken.project(xp.asarray(planes, np.float32))[:, unseen])

    # To remove an outlier is no gain that an upscale's error could be measured by.
    frame = SingleFrame(estimate)
    clean = frame.predicted(image)
    single, covered = frame.enlarged(frame.without_outliers(clean), result)
    # Errors count against the noise at their brightness, much as a display's curve shows them.
    variance = noise_model.variance(result.mean(axis=0))
    on_output = covered * noise_model.sigma**2 / variance
    predictions = predicted(result)
    weights = to_host(estimate.weights.samples[0, unseen])
    if problem.clipped is not None:
        weights = weights * ~to_host(problem.clipped[:, unseen]).any(axis=0)
    noise = noise_model.variance(predictions.mean(axis=0).astype(np.float32))
    on_frames = weights * noise_model.sigma**2 / noise
    residual = to_host(problem.data[:, unseen]) - predictions
    taps = gaussian(problem.zoom / 2)
    regressions = []
    for baseline in (single, stack):
        coarse = smooth(result - baseline, taps)
        parts = coarse, result - baseline - coarse
        seen = [predicted(part) for part in parts]
        scores = _products(seen, [residual + seen[0] + seen[1]], on_frames)[:, 0]
        regressions.append((_products(seen, seen, on_frames), scores, _products(parts, parts, on_output)))
    support = np.maximum(to_host(estimate.weights.density) * problem.zoom**2, 1)
    both = halves.weight / (estimate.weights.density / 2 + 1e-12)  # It is 1 where the halves count alike.
    changes = (
        single - frame.enlarged(clean, result)[0],
        sharp - result,
        sharp - smooth(sharp, taps),
        np.sqrt(variance / support)[None],
        with_blur(to_host(image - halves.best[1])) / 2 * to_host(both),
    )
    normal, scores, products = map(np.array, zip(*regressions, strict=True))
    return _Sums(
        normal,
        scores,
        products,
        np.array([on_output.sum(), *(_products([each], [each], on_output).item() for each in changes)]),
        np.array([on_frames.sum(), np.sum((np.square(residual).mean(axis=0) - noise) * on_frames)], float),
        _steps(problem, residual.mean(axis=0), unseen),
    )


def _products(first: Sequence[HostArray], second: Sequence[HostArray], weights: HostArray) -> HostArray:
    """The weighted inner product of each of the first stacks of planes with each of the second."""
    return np.array(
        [[np.sum((a * b).mean(axis=0) * weights, dtype=np.float64) for b in second] for a in first]
    )


def _steps(problem: Problem, residuals: HostArray, frames: list[int]) -> HostArray:
    """(2, 2, BLOCK): the sum and the number of steps between rows and columns, by their place in a block."""
    totals = np.zeros((2, 2, BLOCK))
    counted = to_host(problem.weights[0, frames] > FILLED)
    shape = (-1, *problem.patches.frame_shape)
    origins = problem.patches.origins[:, frames].swapaxes(0, 1).reshape(-1, 2)
    for residual, known, origin in zip(
        residuals.reshape(shape), counted.reshape(shape), origins, strict=True
    ):
        for axis, (values, good) in enumerate(((residual, known), (residual.T, known.T))):
            steps = np.abs(np.diff(values, axis=0))
            pairs = good[1:] & good[:-1]
            if pairs.any():
                # Edges would outweigh the blocks.
                steps = np.minimum(steps, 3 * np.median(steps[pairs]) + 1e-3) * pairs
                places = (np.arange(len(steps)) + int(origin[1 - axis])) % BLOCK
                totals[:, axis] += [np.bincount(places, each.sum(axis=1), BLOCK) for each in (steps, pairs)]
    return totals
