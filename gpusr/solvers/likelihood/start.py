"""The image that `auto` starts from: the frames' robust average, but the anchor where the two differ.

The solve never rejects the anchor's samples, so the anchor's own outliers are found here first.
"""

from functools import cache

import numpy as np

from ...camera.colour import BINOMIAL, demosaic
from ...runtime.arena import empty_like
from ...runtime.arithmetic import mean_product, plane_mean, stepped
from ...runtime.arrays import Array, ArrayModule, HostArray
from ...runtime.filters import box, gaussian, greatest_nearby, least_nearby, smooth
from ...runtime.fusion import fused, per_plane
from ..censoring import clipped_cores, underestimates
from ..gradients import gradient_energy
from ..problem import SLIGHT, Problem, quotient, weighted
from .anchor_outliers import anchor_inliers, area_that_moves, outliers_nearby
from .bounds import least_light
from .rays import FEW_FRAMES, free_of_rays, low_average
from .residuals import NEIGHBOURHOOD, residual_of
from .weights import (
    OUTLIER_LIMIT,
    UNRESOLVED,
    VARIANCE_TOLERANCE,
    Start,
    inlier_formula,
    sensor_variance,
)

# In frame pixels: the reach of the Lanczos window.
LOBES = 4
# Shake is no true Gaussian. A frame's kernel misses about this share of the change that it makes.
KERNEL_MISFIT = 0.5
# In variances of the other frames. An anchor whose local mean square is larger shows another thing than they.
DISPUTE = 6
# In square frame pixels, like UNRESOLVED. The average is softer than a solved image, so it lacks more.
UNRESOLVED_IN_AVERAGE = 3 * UNRESOLVED
# As a share of the anchor's clipped value: a floor that leaves room for an error of its gain.
NEARLY_WHITE = 0.9
# As a share of an output pixel. Where the anchor covers less, it is a sliver, and the average stands in.
LEAST_SHARE = 1 / 4


def first_image(
    problem: Problem, *, reject: bool = True, only_outliers: bool = False, suspects_rays: bool = False
) -> Start:
    """Without `reject`, the anchor has no outliers. `only_outliers` is as in `weigh`.

    Among few frames a ray hides in their plain average. With `suspects_rays`, or once rays are found, samples
    are judged against a low one.
    """
    noise = problem.model.sensor.noise
    xp = problem.projector.xp
    anchor = problem.model.anchor
    count = problem.weights.shape[1]
    # The average is of the other frames, and has the anchor only where they leave a gap.
    shares = np.where(np.arange(count) == anchor, SLIGHT, 1.0)
    relative = problem.relative_weights()
    (weights,) = weighted(relative, per_plane(problem.weights, shares))
    if problem.job.mixes_exposures:  # A long exposure's white would hold a highlight down.
        weights *= ~underestimates(problem, relative)
    has_rays = noise.ray_share > 0 and reject
    is_few = (has_rays or suspects_rays) and problem.job.depth <= FEW_FRAMES
    yardstick = low_average(problem, relative) if is_few else problem.average(weights)
    inliers, squares = _against_average(problem, yardstick)
    del yardstick
    ray_free = None
    if has_rays:
        ray_free = free_of_rays(problem, relative, inliers)
        weights *= ray_free
        if is_few:  # Against the low average, the peaks of sharp stars were outliers too.
            inliers, squares = _against_average(problem, problem.average(weights))
    del relative
    weights *= inliers
    density = problem.density(weights)
    average = problem.average(weights, density=density)
    squares *= weights
    (scatter,) = quotient(problem.density(squares), density, 1e-12)
    del squares, weights
    scatter = stepped(scatter, gradient_energy(average, problem.zoom), UNRESOLVED)
    cores = clipped_cores(problem)
    if anchor is None:
        return Start(average, least_light(problem, average, cores), scatter, 1, None, ray_free, cores)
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
    if reject and count > 1:
        outliers = problem.polygons.project_frame(outliers_nearby(problem, anchor, inliers)[None], anchor)[0]
        moving = area_that_moves(outliers, noise.ray_share)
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
    image = _enlarged(problem, anchor, planes, average)
    floor = least_light(problem, xp.minimum(image, average), cores)
    if problem.job.mixes_exposures and problem.clipped is not None:
        # Where the anchor clips, it still shows that a dark thing in a shorter exposure is not there.
        blown = greatest_nearby(problem.clipped[:, anchor].max(axis=0, keepdims=True).astype(np.float32), 1)
        inside = problem.polygons.back_project_frame(least_nearby(blown, 2), anchor) * problem.zoom**2 > 1 / 2
        floor = xp.where(
            inside, xp.maximum(floor, NEARLY_WHITE * _enlarged(problem, anchor, values, average)), floor
        )
    return Start(image, floor, scatter, inlier, outliers, ray_free, cores)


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


def _enlarged(problem: Problem, number: int, planes: Array, fallback: Array) -> Array:
    """Enlarge planes on one frame's grid to the output's. Nothing is darker than the samples around it.

    The operator draws each sample as a flat quad, and a filter makes of that what Lanczos would.
    """
    xp = problem.projector.xp
    zoom = problem.zoom
    known = problem.valid[number].astype(np.float32)
    planes = demosaic(planes[0], known, problem.cfa) if problem.cfa else planes
    counts = known[None] if problem.coloured is problem.polygons else xp.stack([known] * len(planes))
    total, share = (
        problem.coloured.back_project_frame(each, number).astype(np.float32, copy=False)
        for each in (planes * known, counts)
    )
    least = LEAST_SHARE / zoom**2
    (flat,) = _mean_or_fallback(total, share, least, fallback)
    smoothed = smooth(flat, _smoothing_of_quads(zoom))
    return _within_frame(smoothed, least_nearby(flat, round(zoom)), share, least, fallback)[0]


@fused
def _mean_or_fallback(
    xp: ArrayModule, total: Array, share: Array, least: float, fallback: Array
) -> tuple[Array]:
    return ((share > least) * total / xp.maximum(share, least) + (share <= least) * fallback,)


@fused
def _within_frame(
    xp: ArrayModule, smoothed: Array, darkest: Array, share: Array, least: float, fallback: Array
) -> tuple[Array]:
    """Beyond the frame the fallback stays unfiltered, as it is in a tile that the frame does not touch."""
    return ((share > least) * xp.maximum(smoothed, darkest) + (share <= least) * fallback,)


@cache
def _smoothing_of_quads(zoom: float) -> HostArray:
    """Taps that undo a quad's own blur, and cut off at the frame's Nyquist frequency as Lanczos does."""
    reach = round(LOBES * zoom)
    frequencies = np.fft.fftfreq(8 * reach)
    offsets = np.arange(-reach, reach + 1)
    lanczos = np.sinc(offsets / zoom) * np.sinc(offsets / zoom / LOBES) / zoom
    wanted = np.cos(2 * np.pi * np.outer(frequencies, offsets)) @ lanczos
    quad = np.maximum(np.sinc(frequencies * zoom) / np.sinc(frequencies), 1 / 3)
    taps = np.fft.ifft(wanted / quad).real[offsets]
    return np.asarray(taps / taps.sum(), np.float32)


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
