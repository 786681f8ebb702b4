"""Photometric registration of a wide field: all gains and backgrounds at once, so that no seam shows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...camera.reader import Reader
from ...geometry.extent import union_of
from ...geometry.homography import Floats, apply, grid_points
from ...geometry.window import Window
from ...model.model import Model
from ...model.shading import Shading
from ...runtime.arrays import HostArray
from ...runtime.threads import parallel_map
from .overviews import OVERVIEW_SIDE, compared, overview
from .photometry import APERTURE, LEAST_IMPROVEMENT, ROBUST_SCALE, measure_gain, shrunk

# A "bowl" below is a quadratic background that all frames share, such as stray light gives.

# An overlap is cut into about so many cells, each of which gives one difference of the backgrounds.
CELLS = 36
# The next two are weights of priors, over the weight of one cell. They decide what the overlaps cannot, such
# as a slope that all frames share. Slopes that cancelled a shared bowl would make a bowl of the whole field.
SLOPE_PRIOR = 0.02
BOWL_PRIOR = 1e-3
# The weight of a prior that holds its unknown at 0.
FIXED = 1e9
# The F statistic at which slopes, or a bowl, are applied. It is high, since one frame's noise is in several
# seams. Small dithers hardly constrain either, and a fit to noise would bend the whole sky.
LEAST_F = 12
# As a share of the light: the most that is lost at the middle of a frame's edge. A corner loses twice that.
DEEPEST_VIGNETTING = 0.45
# A shading is stored at so many nodes along each axis.
NODES = 33


class Seam(NamedTuple):
    """Two frames, as their overlap shows them."""

    frames: tuple[int, int]
    gains: Floats  # (2, c): the second's over the first's, and its standard error
    places: Floats  # (2, n, 2): of its cells in each frame, from −1 to 1
    levels: Floats  # (2, n, c): of the same


def match_across_seams(reader: Reader, model: Model, pairs: list[tuple[int, int]]) -> Model:
    if not (seams := list(filter(None, parallel_map(lambda pair: _seam(reader, model, *pair), pairs)))):
        return model
    gains = np.column_stack([_gains(model, seams, channel) for channel in range(reader.channels)])
    return _backgrounds(reader, model, seams, gains)


def _seam(reader: Reader, model: Model, first: int, second: int) -> Seam | None:
    motion = model.motion
    windows = []
    for own, other in ((first, second), (second, first)):
        edge = motion.frame_points(own, apply(motion.to_output, model.outlines[other]))
        window = union_of(edge[None]).clipped(Window.whole(reader.shape))
        windows.append(window._replace(x=window.x // 2 * 2, y=window.y // 2 * 2))
    factor = max(1, round(np.sqrt(np.prod(windows[1].shape)) / OVERVIEW_SIDE))
    if min(*windows[0].shape, *windows[1].shape) < 4 * factor:
        return None
    overviews = (
        overview(reader, model, first, windows[0], factor),
        overview(reader, model, second, windows[1], factor),
    )
    ours, theirs, known = compared(motion, overviews, (first, second), (windows[0], windows[1]), factor)
    if known.sum() < APERTURE**2:
        return None
    gains = np.array([measure_gain(*pair, known)[:2] for pair in zip(ours, theirs, strict=True)]).T
    pixels = grid_points(known.shape)[known]
    side = max(4, int(np.sqrt(known.sum() / CELLS)))
    numbers = (pixels // side) @ [1, known.shape[1]]
    places = []
    levels = []
    ours = ours[:, known]
    theirs = theirs[:, known]
    for cell in np.flatnonzero(np.bincount(numbers) > side**2 / 4):
        own = numbers == cell
        # The median of the differences is moved neither by stars nor by an edge.
        level = np.median(ours[:, own], axis=1)
        rest = np.median(theirs[:, own] - gains[0, :, None] * ours[:, own], axis=1)
        levels.append([level, gains[0] * level + rest])
        places.append((pixels[own].mean(axis=0) + 0.5) * factor - 0.5 + windows[1][:2])
    if not places:
        return None
    seen = motion.frame_points(
        first, apply(motion.to_output, motion.reference_points(second, np.array(places)))
    )
    both = (np.array([seen, places]) + 0.5) / reader.shape[::-1] * 2 - 1
    return Seam((first, second), gains, both, np.array(levels).swapaxes(0, 1))


def _gains(model: Model, seams: list[Seam], channel: int) -> Floats:
    """(k,): by least squares on their logarithms. A frame keeps the usual gain unless it shows another."""
    ratios, errors = np.array([seam.gains[:, channel] for seam in seams]).T
    design = _differences(
        np.array([seam.frames for seam in seams]), np.ones((2, len(seams), 1)), len(model.frames)
    )
    precision = weights = 1 / ((errors / ratios) ** 2 + 1e-4**2)
    for _ in range(4):
        logs = _least_squares(design, np.log(ratios), weights, np.ones(len(model.frames)))
        weights = precision / (1 + (design @ logs - np.log(ratios)) ** 2 * precision / ROBUST_SCALE**2)
    # A frame's own noise is in all of its seams, so only the best of them counts toward its error.
    errors = 1 / np.sqrt(abs(design).T.multiply(weights).max(axis=1).toarray().ravel() + 1)
    logs = shrunk(logs - np.median(logs), errors)
    return np.asarray(np.exp(logs - logs[model.reference]))


class Cells(NamedTuple):
    """Samples of the backgrounds, from all overlaps."""

    frames: HostArray  # (n, 2)
    places: Floats  # (2, n, 2)
    light: Floats  # (2, n, c): the levels above black


class Fit(NamedTuple):
    gains: Floats  # (k, c)
    slopes: Floats  # (k, 2)
    bowl: Floats  # (2,): what all frames add at the middles of their edges
    vignetting: Floats  # (2,): the same for the share of the light
    weights: Floats  # the cells' robust weights
    residuals: Floats  # the cells' absolute ones

    @property
    def misfit(self) -> float:
        return float(np.quantile(self.residuals, 3 / 4))


def _fit(
    cells: Cells,
    gains: Floats,
    reference: int,
    *,
    sloped: bool = True,
    bowled: bool = True,
    vignetted: bool = False,
) -> Fit:
    """Robust Gauss-Newton. Vignetting has biased the seams' gains, so with it they are fitted again."""
    frames, places, light = cells
    count = len(gains)
    squares = places**2
    weights = np.ones(len(frames))
    vignetting = np.zeros(2)
    slope_prior = SLOPE_PRIOR if sloped else FIXED
    bowl_prior = BOWL_PRIOR if bowled else FIXED
    # Each frame has an offset, two slopes and a gain. All share two terms of a bowl, and two of vignetting.
    priors = np.append(np.tile([1e-9, slope_prior, slope_prior, 1e-6], count), [bowl_prior] * 2 + [1e-9] * 2)
    priors[4 * reference + 3] = FIXED
    for _ in range(8):
        shade = (1 + squares @ vignetting)[..., None]
        scale = 1 / gains.mean(axis=1)[frames.T, None]
        scene = (light / shade / gains[frames.T]).mean(axis=2)
        # Both frames take the mean, or a darker picture would pass for a better fit.
        level = vignetted * scene.mean(axis=0)[:, None]
        own = np.dstack([np.ones_like(scale), places * scale, np.array([level, level])])
        shared = np.hstack([np.diff(squares * scale, axis=0)[0], level * np.diff(squares / shade, axis=0)[0]])
        design = sparse.hstack([_differences(frames, own, count), shared]).tocsr()
        misses = scene[1] - scene[0] + shared[:, 2:] @ vignetting
        solution = _least_squares(design, misses, weights, priors)
        residual = np.abs(misses - design @ solution)
        vignetting = solution[-2:].clip(-DEEPEST_VIGNETTING, 0)
        weights = 1 / (1 + (residual / (ROBUST_SCALE * np.median(residual) + 1e-9)) ** 2)
        each = solution[:-4].reshape(count, 4)
        gains = gains * np.exp(each[:, 3:].clip(-0.1, 0.1))
    return Fit(gains / gains[reference], each[:, 1:3], solution[-4:-2], vignetting, weights, residual)


def _simplest_fit(cells: Cells, gains: Floats, reference: int) -> Fit:
    """Of nested models, the simplest that no fuller one clearly beats."""
    full = _fit(cells, gains, reference)
    # On a plain sky, vignetting cannot be told from a bowl, and it would change the stars' fluxes.
    shaded = _fit(cells, gains, reference, vignetted=True)
    if shaded.vignetting.any() and LEAST_IMPROVEMENT * shaded.misfit < full.misfit:
        return shaded

    def beats(fuller: Fit, simpler: Fit, parameters: int) -> bool:
        """By an F-test, under the fuller fit's robust weights."""
        fall = fuller.weights @ (simpler.residuals**2 - fuller.residuals**2) / parameters
        return bool(fall > LEAST_F * np.average(fuller.residuals**2, weights=fuller.weights))

    sloped = _fit(cells, gains, reference, bowled=False)
    if beats(full, sloped, 2):
        return full
    level = _fit(cells, gains, reference, sloped=False, bowled=False)
    return sloped if beats(sloped, level, 2 * len(gains)) else level


def _without_common_slope(model: Model, slopes: Floats, gains: Floats) -> Floats:
    """A slope over the whole field leaves no seam, so the overlaps cannot show it, and none is applied."""
    transforms = model.motion.transforms
    # (k, 2, 2): from a gradient in the reference's plane to the slope that it makes in each frame.
    axes = transforms[:, :2, :2] / transforms[:, 2:, 2:] * np.array(model.sensor.layout.shape[::-1]) / 2
    to_frames = gains[:, None, None] * axes.swapaxes(1, 2)
    common = np.linalg.lstsq(to_frames.reshape(-1, 2), slopes.ravel())[0]
    return np.asarray(slopes - to_frames @ common)


def _backgrounds(reader: Reader, model: Model, seams: list[Seam], gains: Floats) -> Model:
    """Each frame gets an offset and a slope. All share a bowl that adds, and vignetting that multiplies."""
    count = len(model.frames)
    black = reader.black
    nodes = np.linspace(-1, 1, NODES)
    frames = np.concatenate([np.tile(seam.frames, (seam.places.shape[1], 1)) for seam in seams])
    places, levels = (np.concatenate(each, axis=1) for each in list(zip(*seams, strict=True))[2:])
    cells = Cells(frames, places, levels - black)
    squares = places**2
    gains, slopes, bowl, vignetting, weights, _ = _simplest_fit(cells, gains, model.reference)
    slopes = _without_common_slope(model, slopes, gains.mean(axis=1))
    # With the shadings known, each channel gets its own offsets.
    glow = (slopes[frames.T] * places).sum(axis=2) + squares @ bowl
    scene = ((levels - black) / (1 + squares @ vignetting)[..., None] + black - glow[..., None]) / gains[
        frames.T
    ]
    offsets = np.zeros_like(gains)
    for channel, own in enumerate(gains.T):
        design = _differences(frames, np.ones((2, len(frames), 1)), count)
        level = _least_squares(design, np.diff(scene[..., channel], axis=0)[0], weights, np.full(count, 1e-9))
        # The reference keeps its mean level.
        offsets[:, channel] = own * (level - level[model.reference] - bowl.sum() / 3)

    def shading(slopes: Floats, curvatures: Floats, *, multiplies: bool) -> Shading:
        step = -(-max(reader.shape) // (NODES - 1))
        profiles = []
        for slope, curvature, side in zip(slopes, curvatures, reader.shape[::-1], strict=True):
            along = (nodes + 1) * (NODES - 1) * step / side - 1
            profiles.append((slope * along + curvature * along**2).round(7).tolist())
        return Shading((-0.5, -0.5), step, profiles[0], profiles[1], multiplies)

    shadings = [(shading(each, bowl, multiplies=False),) for each in slopes]
    model = model.with_sensor(vignetting=shading(np.zeros(2), vignetting, multiplies=True))
    return model.with_frames(gain=gains, offset=offsets, shadings=shadings)


def _differences(frames: HostArray, terms: Floats, count: int) -> sparse.csr_array:
    """For pairs of frames (n, 2): rows that take the first's `terms` (2, n, m) from the second's."""
    size = terms.shape[2]
    rows, columns = np.broadcast_arrays(
        np.arange(len(frames))[:, None], frames.T[..., None] * size + np.arange(size)
    )
    values = terms * np.array([-1, 1])[:, None, None]
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (len(frames), count * size))


def _least_squares(design: sparse.csr_array, values: Floats, weights: Floats, priors: Floats) -> Floats:
    """Ridge regression, where `priors` draw each unknown toward 0."""
    weighted = design.T.multiply(weights)
    return np.asarray(spsolve((weighted @ design + sparse.diags_array(priors)).tocsc(), weighted @ values))
