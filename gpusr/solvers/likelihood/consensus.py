"""What the frames other than the anchor agree on: their average without its outliers."""

from typing import NamedTuple

import numpy as np

from ...camera.colour import BINOMIAL
from ...runtime.arena import empty_like
from ...runtime.arithmetic import plane_mean, quotient, stepped
from ...runtime.arrays import Array, ArrayModule
from ...runtime.filters import smooth
from ...runtime.fusion import fused, per_plane
from ..censoring import underestimates
from ..gradients import gradient_energy
from ..problem import SLIGHT, Problem, weighted
from .rays import FEW_FRAMES, free_of_rays, low_average
from .residuals import residual_of
from .weights import OUTLIER_LIMIT, UNRESOLVED, inlier_formula, sensor_variance

# In square frame pixels, like UNRESOLVED. The average is softer than a solved image, so it lacks more.
UNRESOLVED_IN_AVERAGE = 3 * UNRESOLVED


class Consensus(NamedTuple):
    average: Array  # (c, H, W)
    scatter: Array  # (H, W): the frames' variance about it, and that of the detail which it lacks
    inliers: Array  # (1, k, h, w): the probability that a sample agrees with it
    ray_free: Array | None  # (1, k, h, w): the probability that no ray has struck a sample, if there are rays


def consensus_of(problem: Problem, *, has_rays: bool, suspects_rays: bool) -> Consensus:
    """Samples are judged against a first average, and then averaged again.

    Among few frames a ray hides in their plain average. So if they have rays, or may have, the first one is a
    low average.
    """
    # The anchor counts only where the other frames leave a gap.
    shares = np.where(np.arange(problem.weights.shape[1]) == problem.model.anchor, SLIGHT, 1.0)
    relative = problem.relative_weights()
    (weights,) = weighted(relative, per_plane(problem.weights, shares))
    if problem.job.mixes_exposures:
        # A long exposure's white would hold a highlight down. A gap that this leaves takes its neighbours'
        # value, which is good enough to start from.
        weights *= ~underestimates(problem, relative)
    needs_low_average = (has_rays or suspects_rays) and problem.job.depth <= FEW_FRAMES
    first = low_average(problem, relative) if needs_low_average else problem.average(weights)
    inliers, squares = _against_average(problem, first)
    del first
    ray_free = None
    if has_rays:
        ray_free = free_of_rays(problem, relative, inliers)
        weights *= ray_free
        if needs_low_average:  # Against that, the peaks of sharp stars were outliers too.
            inliers, squares = _against_average(problem, problem.average(weights))
    del relative
    weights *= inliers
    density = problem.density(weights)
    average = problem.average(weights, density=density)
    squares *= weights
    (scatter,) = quotient(problem.density(squares), density, 1e-12)
    del squares, weights
    scatter = stepped(scatter, gradient_energy(average, problem.zoom), UNRESOLVED)
    return Consensus(average, scatter, inliers, ray_free)


def _against_average(problem: Problem, average: Array) -> tuple[Array, Array]:
    """Each sample's inlier probability and squared residual (1, k, h, w), against an average."""
    predictions = problem.shaken.viewer(average)
    energies = problem.viewer(gradient_energy(average, problem.zoom)[None])
    inliers = empty_like(problem.weights)
    squares = empty_like(problem.weights)

    def judge(frames: slice) -> None:
        prediction = predictions(frames).astype(average.dtype, copy=False)
        residual = residual_of(problem, frames, prediction)
        variance = sensor_variance(problem, frames, plane_mean(prediction))
        # Fine stripes give each mosaic a colour moiré of its own, which would make outliers of all frames.
        # It cancels among neighbouring sites, and a thing that is really different does not.
        tested = smooth(residual, BINOMIAL) if problem.cfa else residual
        outputs = [inliers[0, frames], squares[0, frames]]
        inliers[0, frames], squares[0, frames] = _inliers_and_squares(
            variance, energies(frames)[0], *residual, *tested, spare=outputs
        )

    problem.map_frames(judge)
    return inliers, squares


@fused
def _inliers_and_squares(
    xp: ArrayModule, variance: Array, energy: Array, *planes: Array
) -> tuple[Array, Array]:
    """The first half of the planes is the residual, and the second is the part of it that is tested."""
    count = len(planes) // 2
    square, tested = (
        sum(each * each for each in some) * (1 / count) for some in (planes[:count], planes[count:])
    )
    return inlier_formula(xp, tested / (OUTLIER_LIMIT * (variance + UNRESOLVED_IN_AVERAGE * energy))), square
