"""The image that `auto` starts from: the frames' robust average, but the anchor where the two differ.

The solve never rejects the anchor's samples, so the anchor's own outliers are found here first.
"""

import numpy as np

from ...runtime.arithmetic import mean_product, plane_mean
from ...runtime.arrays import Array, ArrayModule
from ...runtime.filters import box, gaussian, greatest_nearby, smooth
from ...runtime.fusion import fused
from ..censoring import unmeasured_highlights
from ..problem import Problem
from .anchor_outliers import anchor_inliers, area_that_moves, outliers_nearby
from .bounds import least_light, raised_to_anchors_white
from .consensus import Consensus, consensus_of
from .enlarging import enlarged
from .residuals import NEIGHBOURHOOD, residual_of
from .weights import VARIANCE_TOLERANCE, Start, inlier_formula, sensor_variance

# Shake is no true Gaussian. A frame's kernel misses about this share of the change that it makes.
KERNEL_MISFIT = 0.5
# In variances of the other frames. An anchor whose local mean square is larger shows another thing than they.
DISPUTE = 6


def first_image(
    problem: Problem, *, reject: bool = True, only_outliers: bool = False, suspects_rays: bool = False
) -> Start:
    """Without `reject`, the anchor has no outliers. `only_outliers` is as in `weigh`.

    `suspects_rays` is for the estimator that has yet to find out whether there are any.
    """
    has_rays = reject and problem.model.sensor.noise.ray_share > 0
    consensus = consensus_of(problem, has_rays=has_rays, suspects_rays=suspects_rays)
    average = consensus.average
    anchor = problem.model.anchor
    if anchor is None:
        start = Start(average, -np.inf, consensus.scatter, 1, None, consensus.ray_free)
    else:
        start = _with_anchor(problem, anchor, consensus, reject, only_outliers)
    del consensus  # This frees its memory.
    highlights = unmeasured_highlights(problem)
    floor = least_light(problem, problem.projector.xp.minimum(start.image, average), highlights)
    if anchor is not None and problem.job.mixes_exposures:
        floor = raised_to_anchors_white(problem, anchor, floor, average)
    return start._replace(floor=floor, highlights=highlights)


def _with_anchor(
    problem: Problem, anchor: int, consensus: Consensus, reject: bool, only_outliers: bool
) -> Start:
    """A start that shows what the anchor shows, but for its own outliers. It has no floor yet."""
    xp = problem.projector.xp
    average, scatter, inliers, ray_free = consensus
    # `sharp` is the average at the anchor's samples, and `theirs` the same through the anchor's own blur.
    # `inlier` is the probability that a sample of the anchor is no outlier.
    own = slice(anchor, anchor + 1)
    values = problem.data[:, anchor]
    sharp = problem.sampler.project_frame(average, anchor).astype(values.dtype, copy=False)
    theirs = (
        problem.shaken.project_frame(average, anchor).astype(values.dtype) if problem.model.kernels else sharp
    )
    variance = sensor_variance(problem, own, plane_mean(theirs)[None])[0]
    if problem.model.kernels:
        blurring = sharp - theirs
        variance += KERNEL_MISFIT**2 * smooth(mean_product(blurring, blurring), gaussian(NEIGHBOURHOOD))
    residual = residual_of(problem, own, theirs[:, None])[:, 0]
    variance_of_others = xp.maximum(
        variance, problem.polygons.project_frame(scatter[None], anchor)[0], dtype=values.dtype
    )
    if reject and len(problem.model.frames) > 1:
        outliers = problem.polygons.project_frame(outliers_nearby(problem, anchor, inliers)[None], anchor)[0]
        moving = area_that_moves(outliers, problem.model.sensor.noise.ray_share)
        inlier = anchor_inliers(values, residual, variance_of_others, moving)
    else:
        outliers = None
        inlier = xp.ones_like(variance)
    if ray_free is not None:
        inlier = xp.minimum(inlier, ray_free[0, anchor])
    local_square = smooth(mean_product(residual, residual) * inlier, gaussian(NEIGHBOURHOOD))
    (planes,) = _blended(sharp, values, theirs, inlier, problem.weights[0, anchor], variance, local_square)
    if not only_outliers:
        disputed = _disputed(problem, anchor, local_square / (DISPUTE * variance_of_others), inlier)
        # The scatter excuses residuals as detail that the image still lacks. Where the anchor shows another
        # thing than the other frames, it must not, or they would be blended in.
        (scatter,) = _undisputed(scatter, disputed, problem.zoom**2)
    if problem.clipped is not None:
        planes = xp.where(problem.clipped[:, anchor], xp.maximum(theirs, planes), planes)
    return Start(enlarged(problem, anchor, planes, average), -np.inf, scatter, inlier, outliers, ray_free)


def _disputed(problem: Problem, anchor: int, evidence: Array, inlier: Array) -> Array:
    """(H, W): the back-projected probability that the anchor shows another thing than the other frames.

    A crest of moiré differs in a pixel or two only, so the `evidence` (h, w) is pooled. The next pixels go
    with it, as they hold a part of the thing's outline and would make it ring. The anchor's own outliers do
    not count.
    """
    (probability,) = _dispute(greatest_nearby(smooth(evidence, box(3)), 1), inlier)
    return problem.polygons.back_project_frame(probability[None], anchor)[0]


@fused
def _dispute(xp: ArrayModule, evidence: Array, inlier: Array) -> tuple[Array]:
    return (inlier * (1 - inlier_formula(xp, evidence)),)


@fused
def _undisputed(xp: ArrayModule, scatter: Array, disputed: Array, area: float) -> tuple[Array]:
    """`disputed` was spread over a frame pixel's `area`."""
    return (scatter * xp.maximum(1 - disputed * area, 0),)


@fused
def _blended(
    xp: ArrayModule,
    sharp: Array,
    values: Array,
    theirs: Array,
    inlier: Array,
    weights: Array,
    variance: Array,
    local_square: Array,
) -> tuple[Array]:
    """The average at the anchor's samples, plus what their `values` have beyond its prediction, `theirs`."""
    # A Wiener gain leaves the average wherever the anchor differs from it by no more than its noise.
    share = inlier * (weights > 0) * xp.maximum(1 - VARIANCE_TOLERANCE * variance / (local_square + 1e-12), 0)
    # Where the others show a star wider than the anchor does, taking that off must not dig a pit beside it.
    return (xp.maximum(sharp + share * (values - theirs), xp.minimum(sharp, values)),)
