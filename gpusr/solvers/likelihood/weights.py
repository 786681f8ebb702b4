"""The weights of iteratively reweighted least squares: an inlier probability over a variance.

docs/method.md gives the formulas. Each weight is multiplied by the variance of a typical frame at its place,
which is the same as dividing the prior by it. Weights then lie near 1 however bright the place is, and the
solve conserves flux.
"""

from functools import reduce
from operator import and_, or_
from typing import NamedTuple

from ...model.noise import SHADING_FACTOR
from ...runtime.arena import empty, empty_like, zeros_like
from ...runtime.arithmetic import mean_product, plane_mean, stepped
from ...runtime.arrays import Array, ArrayModule
from ...runtime.filters import gaussian, smooth
from ...runtime.fusion import fused, per_plane
from ..gradients import gradient_energy
from ..problem import SLIGHT, Problem
from .haze import haze_in, haze_share
from .residuals import NEIGHBOURHOOD, Residuals

# In square frame pixels. Times |∇x|², it is the variance of the detail that a solved image may still lack.
UNRESOLVED = 0.07
# The same for the first image, which is an upscale of one frame.
UNRESOLVED_AT_FIRST = 0.9
# The same where only outliers are sought. A frame that seeing has softened or moved still belongs in a stack.
UNRESOLVED_IN_STACK = 0.35
# The image's unknowns for each frame pixel: about z² at zooms of 2 to 3. So many frames determine each once.
UNKNOWNS = 6
# In variances: the squared residual at which a sample is as likely an outlier as not.
OUTLIER_LIMIT = 25
# A neighbourhood's mean square may exceed its variance by this factor through chance alone.
VARIANCE_TOLERANCE = 1.7
# In Gaussians of σ = 1 frame pixel. Local blur is free up to half of this, and halves an edge's weight at
# 1.5 times this.
BLUR_SCALE = 0.1
# In frame pixels: the error of a mesh where it has left the homography.
MESH_ERROR = 0.05
# In a sample's own variances: what a mesh adds, as it follows noise, and errors that frames share.
MESH_NOISE = 2
# Under a mesh, a residual is so many times as likely the mesh's error as detail that the image lacks.
MESH_ODDS = 12


class Start(NamedTuple):
    """What a first look at the frames has shown."""

    image: Array
    floor: Array  # the least light that each pixel can have
    # (H, W): the variance of the other frames about their average, and of the detail that it lacks. It is 0
    # where the anchor shows another thing than they do.
    scatter: Array
    anchor_inliers: Array  # (h, w): the inlier probability of each of the anchor's samples
    outliers: Array | None = None  # (h, w): the share of outliers that its neighbours have near each of those
    # (1, k, h, w): the probability that no ray has struck a sample, if there are rays.
    ray_free: Array | None = None
    highlights: Array | None = None  # like the image: True where nearly every sample is clipped


class Weights(NamedTuple):
    samples: Array  # (1, k, h, w)
    kept: Array  # (1, k, h, w): the robust weight, from 0 to 1
    density: Array  # (H, W): the sum of the samples' weights on each pixel
    sigma: Array  # (H, W): the scale that the prior measures gradients by
    haze: Array | None = None  # like the data: what is taken off the samples before they are fitted


def sensor_variance(problem: Problem, frames: slice, brightness: Array) -> Array:
    """(n, h, w): the variance of flat places in these frames, after their gains were divided out."""
    model = problem.model
    gains = model.gains[frames]
    offsets = model.offsets[frames]
    factors = [frame.noise_factor for frame in model.frames[frames]]
    own = model.sensor.noise.variance(
        brightness, per_plane(brightness, gains), per_plane(brightness, offsets)
    )
    return _weighted(own, per_plane(own, factors / gains**2), problem.weights[0, frames])[0]


def weigh(
    problem: Problem,
    image: Array,
    predictions: Array,
    before: Weights | None,
    start: Start,
    moved: Array,
    *,
    only_outliers: bool = False,
) -> Weights:
    """`image` was solved with the weights `before`, or is the first.

    `moved` (k, h or 1, w or 1) is 0 where a mesh is at rest, and 1 where it has left the homography.
    With `only_outliers`, the weights that are `kept` are the bare inlier probabilities, as a stack needs
    them.
    """
    xp = problem.projector.xp
    model = problem.model
    noise = model.sensor.noise
    anchor = model.anchor
    softness = [frame.softness for frame in model.frames]
    # A longer exposure's clipped samples are left to the shorter ones, which measured that light. Its weight
    # is so large that glare or a leaf in the wind would draw speckle.
    may_hold = [number == anchor or not each for number, each in enumerate(problem.job.overexposed)]
    assert model.prior
    energy = gradient_energy(image, problem.zoom)
    flat_variance = noise.variance(plane_mean(image)) * problem.variance_scale
    support = zeros_like(energy) if before is None else before.density * problem.zoom**2
    solved = UNRESOLVED_IN_STACK if only_outliers else UNRESOLVED
    # A mosaic samples each colour half as finely, and misses four times the variance.
    unresolved = (solved if before else UNRESOLVED_AT_FIRST) * (4 if problem.cfa else 1)
    typical = stepped(flat_variance, energy, noise.roughness**2)
    sigma = model.prior.sigma(flat_variance, energy, problem.zoom)
    planes = xp.stack([energy, typical, support, start.scatter], out=empty((4, *energy.shape), xp=xp))
    maps = problem.viewer(planes)
    del typical, planes
    samples = empty_like(problem.weights)
    kept = empty_like(problem.weights)
    shading = empty_like(predictions) if haze_share(noise) else None

    def weigh_frames(frames: slice) -> None:
        energy, typical, support, scatter = maps(frames)
        prediction = predictions[:, frames]
        mesh = moved[frames]
        brightness = plane_mean(prediction)
        sensor = sensor_variance(problem, frames, brightness)
        own, lacking, scatter, limit = _tolerances(
            sensor, energy, mesh, noise.roughness**2, unresolved, scatter
        )
        residuals = Residuals.of(problem, frames, prediction, limit)
        if shading is not None:
            shading[:, frames] = residuals.shading
        sums = smooth(residuals.against_blur(problem, frames, brightness), gaussian(2 * NEIGHBOURHOOD))
        # The first image keeps the anchor's aliasing, and to lack that is no blur.
        variance, excused = _with_blur(
            *sums, own, energy, per_plane(own, softness[frames]), before is not None
        )
        if problem.model.kernels:  # Where a frame is sharper than its kernel says, the kernel is wrong.
            excused *= per_plane(own, [each is None for each in problem.model.kernels[frames]])
        is_not_anchor = per_plane(own, [number != anchor for number in range(frames.start, frames.stop)])
        previous = before.samples[0, frames] if before else 0
        broad = mean_product(residuals.shading, residuals.shading)
        nearby, excess = _excess(
            residuals.local_square, broad, excused, variance, lacking, scatter, typical, support, previous
        )
        kept[0, frames], samples[0, frames] = _weights(
            residuals.square,
            nearby,
            limit,
            is_not_anchor,
            own,
            variance,
            excess,
            mesh,
            energy,
            typical,
            not only_outliers,
            residuals.counted,
            problem.weights[0, frames],
            spare=[kept[0, frames], samples[0, frames]],
        )
        if problem.clipped is not None:
            # A clipped sample is only a lower bound, which the floor enforces. With a weight it would hold
            # the image down, and a highlight's rim would ring. But it keeps its weight while the image is
            # far below it, or the prior would wear the highlight away.
            planes = *prediction, *problem.data[:, frames], *problem.clipped[:, frames]
            weights = samples[0, frames]
            (weights[...],) = _with_slack_bounds(weights, own, per_plane(own, may_hold[frames]), *planes)

    problem.map_frames(weigh_frames)
    if anchor is not None:
        samples[0, anchor] *= start.anchor_inliers
        kept[0, anchor] *= start.anchor_inliers
    if start.ray_free is not None:
        samples *= start.ray_free
        kept *= start.ray_free
    density = problem.upright.density(samples)
    haze = None if shading is None else haze_in(problem.upright, shading, samples, density, haze_share(noise))
    return Weights(samples, kept, density, sigma, haze)


def inlier_probability(ratio: Array) -> Array:
    """The posterior probability of an inlier, for a squared residual over the outlier limit."""
    return _inlier_probability(ratio)[0]


def inlier_formula(xp: ArrayModule, ratio: Array) -> Array:
    """`inlier_probability`, for use within a fused formula.

    Inliers have the tails of Student's t with seven degrees of freedom, and an outlier has any value.
    """
    bounded = xp.minimum(ratio, 1000)  # This keeps the fourth power finite.
    return 1 / (1 + (bounded * bounded) * (bounded * bounded))


@fused
def _inlier_probability(xp: ArrayModule, ratio: Array) -> tuple[Array]:
    return (inlier_formula(xp, ratio),)


@fused
def _with_slack_bounds(
    xp: ArrayModule, weights: Array, own: Array, may_hold: Array, *planes: Array
) -> tuple[Array]:
    """Channels share a weight. It is at most 1 where some of them are clipped, and slight where all are.

    `planes` are each channel's prediction, then its data, and then whether it is clipped.
    """
    count = len(planes) // 3
    tolerance = xp.sqrt(VARIANCE_TOLERANCE * own)
    channels = (planes[channel::count] for channel in range(count))
    slack = [clipped & ((data - prediction) * may_hold < tolerance) for prediction, data, clipped in channels]
    lowered = weights - reduce(or_, slack) * xp.maximum(weights - 1, 0)
    return (lowered - (1 - SLIGHT) * lowered * reduce(and_, slack),)


@fused
def _weighted(xp: ArrayModule, variance: Array, factor: Array, weight: Array) -> tuple[Array]:
    return (variance * factor / xp.maximum(weight, 1e-6),)


@fused
def _tolerances(
    xp: ArrayModule,
    sensor: Array,
    energy: Array,
    mesh: Array,
    roughness: float,
    unresolved: float,
    scatter: Array,
) -> tuple[Array, Array, Array, Array]:
    """A sample's own variance, that of lacking detail, the frames' scatter, and the outlier limit.

    Under a mesh, what is left unexplained is far likelier the mesh's error than detail that the image lacks,
    so less of it is excused.
    """
    own = sensor + roughness * energy
    excused = 1 / (1 + MESH_ODDS * mesh)
    # Detail that the image lacks would make the frames differ, so it is at most twice their scatter in size.
    lacking = xp.minimum(unresolved * energy, 4 * scatter) * excused
    return own, lacking, scatter * excused, OUTLIER_LIMIT * (own + lacking)


@fused
def _with_blur(
    xp: ArrayModule,
    agreement: Array,
    power: Array,
    own: Array,
    energy: Array,
    overall: Array,
    is_solved: float,
) -> tuple[Array, Array]:
    """The variance with a frame's overall and local blur, and the squared residual of its sharpness."""
    # `agreement` and `power` are the numerator and the denominator of `Residuals.against_blur`.
    blur = agreement / (power + own / 10)  # A tenth of the noise keeps a flat place's estimate near 0.
    soft = is_solved * xp.maximum(blur / BLUR_SCALE - 0.5, 0)
    sharp = xp.minimum(blur, 0)
    # Where there is no detail, a soft frame is as good as any.
    variance = (own + overall * overall * energy) * (1 + soft * soft * energy / (energy + 2 * own))
    return variance, sharp * sharp * energy


@fused
def _excess(
    xp: ArrayModule,
    local_square: Array,
    broad: Array,
    excused: Array,
    variance: Array,
    lacking: Array,
    scatter: Array,
    typical: Array,
    support: Array,
    previous: Array,
) -> tuple[Array, Array]:
    """The local mean square that counts against a frame, and its variance beyond the model's.

    `broad` is the square of the residual's smooth part. Moiré makes all frames scatter in that way, and a
    wave's crest has twice its variance. What goes beyond is another thing, like the ground behind a walker.
    """
    others = xp.maximum(support - previous, 0) / UNKNOWNS
    predictive = lacking * typical / (others * lacking + typical)  # of the image, without this frame
    detail = xp.maximum(local_square - excused, 0)
    excess = xp.maximum(detail - VARIANCE_TOLERANCE * variance - predictive, 0)
    excess += xp.maximum(SHADING_FACTOR * (broad - 2 * scatter) - VARIANCE_TOLERANCE * variance, 0)
    return detail + SHADING_FACTOR * broad, excess


@fused
def _weights(
    xp: ArrayModule,
    square: Array,
    nearby: Array,
    limit: Array,
    is_not_anchor: Array,
    own: Array,
    variance: Array,
    excess: Array,
    mesh: Array,
    energy: Array,
    typical: Array,
    is_graded: float,
    counted: Array,
    mask: Array,
) -> tuple[Array, Array]:
    """The robust weight and the whole weight. The anchor always counts."""
    # A sample is an outlier by itself, or with its neighbourhood, whose mean square is far less noisy.
    inlier = inlier_formula(xp, is_not_anchor * xp.maximum(square, nearby) / limit)
    variance = variance + is_not_anchor * excess
    warp = mesh * (MESH_ERROR**2 * energy + MESH_NOISE * own)
    robust = inlier * (is_graded * own / variance + (1 - is_graded))
    # A sample that was only filled in has no residual, and keeps its mask's slight weight.
    return robust, counted * inlier * typical / (variance + warp) + (1 - counted) * mask
