"""What the other frames add to an upscale of one, judged by frames that the solve did not see.

An upscale of one noise-free frame predicts another frame well, but for the detail that is finer than the
pixels. So whatever the result predicts better is such detail, and was measured.
"""

from typing import NamedTuple

import numpy as np

from ..camera.burst import FILLED
from ..runtime.arrays import Array, HostArray, to_host
from ..runtime.filters import blurred
from ..solvers.problem import Problem
from ..solvers.reweighted import Estimate
from ..solvers.tuning import Tuning
from ..solvers.upscale import upscaled

# A frame shows about one part in so many of the power of such detail.
DETAIL_PER_ALIAS = 4.5
# As a share of the upscale's finest detail: what the upscale itself gets wrong of its own frame.
OWN_ERROR = 0.02
# As the same share, fitted to the standard bursts: what lies beyond the reach of any burst.
OUT_OF_REACH = 0.4
# The result keeps so many times the noise of the frames' plain average.
KEPT_NOISE = 2.5
BLOCK = 8  # JPEG's, and most video codecs'
BLOCKY = 1.25  # JPEG of quality 40 has 1.5, and of quality 90 about 1.1


class Benefit(NamedTuple):
    """Each but the last two is a mean square over the output."""

    detail: float  # that unseen frames confirm
    sharpening: float  # by undoing blur
    noise: float  # taken out of the anchor
    remaining: float  # an estimate of the result's own error
    aliasing: float  # the confirmed detail in a frame, as a share of its finest
    blockiness: float  # the residual's steps on a grid of blocks, over those elsewhere

    @property
    def decibels(self) -> float:
        return float(10 * np.log10(1 + (self.detail + self.sharpening + self.noise) / self.remaining))


def measure_benefit(
    estimates: list[Estimate], images: list[Array], unseen: list[int], tuning: Tuning
) -> Benefit | None:
    """`images` were solved without the frames `unseen`. None if nothing counts in those."""
    if not unseen:
        return None
    patches = [_patch(*pair, unseen, tuning) for pair in zip(estimates, images, strict=True)]
    weight, error, confirmed, area, noise, change, finest = np.sum([each[0] for each in patches], axis=0)
    if not weight or not finest:
        return None
    error, confirmed = error / weight, confirmed / weight
    noise, change, finest = noise / area, change / area, finest / area
    aliased = max(confirmed - OWN_ERROR * finest, 0)
    detail = min(DETAIL_PER_ALIAS * aliased, change)
    # No frame can check a sharpening, so it is counted as half right.
    sharpening = change - detail if estimates[0].problem.psf is not None else 0.0
    steps = np.sum([each[1] for each in patches], axis=0)
    blockiness = (steps.max(axis=1) / (np.median(steps, axis=1) + 1e-20)).min()
    # Noise averages out, but not compression: all frames lose the same faint detail, and leave no residual.
    lasting = 2 * error if blockiness > BLOCKY else max(error - tuning.noise.sigma**2, 0)
    remaining = OUT_OF_REACH * finest + sharpening + lasting
    remaining += KEPT_NOISE * tuning.noise.sigma**2 / max(sum(tuning.frame_weights), 1)
    return Benefit(*map(float, (detail, sharpening, noise, remaining, aliased / finest, blockiness)))


def _patch(
    estimate: Estimate, image: Array, unseen: list[int], tuning: Tuning
) -> tuple[list[float], HostArray]:
    problem, index = estimate.problem, estimate.problem.reference if tuning.anchor is None else tuning.anchor
    xp, known = problem.projector.xp, to_host(problem.weights[0, index] > 0)
    predictions = problem.predicted(image)

    def enlarged(frame: Array) -> tuple[HostArray, HostArray]:
        return upscaled(
            problem, index, to_host(frame).astype(np.float32, copy=False), known, flow=tuning.anchor is None
        )

    clean = predictions[:, index]
    # To remove an outlier is no gain that an upscale's error could be measured by.
    sound = estimate.start.anchor_inliers
    (single, covered), (plain, _) = (
        enlarged(clean + sound * (problem.data[:, index] - clean)),
        enlarged(clean),
    )
    # An upscale is softer than its frame, and that must not pass for missing detail.
    best = enlarged(2 * clean - problem.sampler.project_frame(xp.asarray(plain), index))[0]
    weights, data = to_host(estimate.weights.samples[0, unseen]), to_host(problem.data[:, unseen])
    if problem.clipped is not None:
        weights = weights * ~to_host(problem.clipped[:, unseen]).any(axis=0)
    residual = data - to_host(predictions[:, unseen])
    upscale_residual = data - to_host(problem.sampler.project(xp.asarray(best))[:, unseen])
    error = _total(residual, weights)
    finest = plain - np.stack([blurred(plane, problem.zoom / 2) for plane in plain])
    sums = [float(weights.sum()), error, _total(upscale_residual, weights) - error, float(covered.sum())]
    sums += [_total(each, covered) for each in (single - plain, to_host(image) - best, finest)]
    return sums, _steps(problem, residual.mean(axis=0), unseen)


def _total(planes: HostArray, weights: HostArray) -> float:
    return float((np.square(planes).mean(axis=0) * weights).sum(dtype=np.float64))


def _steps(problem: Problem, residuals: HostArray, frames: list[int]) -> HostArray:
    """(2, BLOCK): between rows and between columns, by their place in a block."""
    totals, counted = np.zeros((2, 2, BLOCK)), to_host(problem.weights[0, frames] > FILLED)
    for residual, known, origin in zip(residuals, counted, problem.windows[0][frames], strict=True):
        for axis, (values, good) in enumerate(((residual, known), (residual.T, known.T))):
            steps, pairs = np.abs(np.diff(values, axis=0)), good[1:] & good[:-1]
            if pairs.any():
                # Edges would outweigh the blocks.
                steps = np.minimum(steps, 3 * np.median(steps[pairs]) + 1e-3) * pairs
                places = (np.arange(len(steps)) + int(origin[1 - axis])) % BLOCK
                totals[:, axis] += [np.bincount(places, each.sum(axis=1), BLOCK) for each in (steps, pairs)]
    return np.asarray(totals[0] / np.maximum(totals[1], 1))
