"""Photometric registration: one picture's gain and background against another's, and how they vary."""

import numpy as np

from ...runtime.arrays import HostArray
from ...runtime.filters import box, gaussian, greatest_nearby, smooth
from ...runtime.quantiles import median, quantile
from .overviews import OVERVIEW_SIDE

# In pixels of the overview: the side of the aperture over which light is summed. It holds a whole star.
APERTURE = 11
# In pixels of the overview: the σ that takes noise and aliasing out of the frames, and leaves their shading.
SMOOTHING = 1.5
# In standard errors. A smaller change of brightness is taken for chance.
SIGNIFICANT = 2.5
# In medians of the absolute residual: where a sample's robust weight is halved.
ROBUST_SCALE = 4
# As a share of its light: how far one star or place may stray from the gain before it is an outlier.
GAIN_SCATTER = 0.1
# About so many samples are enough for a median.
MEDIAN_SAMPLES = 4096
# Shading counts only if it makes the residual smaller by more than this factor.
LEAST_IMPROVEMENT = 1.5


def fit_gain(
    ours: HostArray, theirs: HostArray, known: HostArray, expected: float = 1
) -> tuple[float, float]:
    """The gain and offset with which theirs = gain · ours + offset.

    A gain that is not significantly other than 1, or than the one that is `expected`, is taken to be that.
    """
    gain, error, our_level, their_level = measure_gain(ours, theirs, known)
    nearer = min(1, expected, key=lambda each: abs(gain - each))
    gain = nearer + float(shrunk(gain - nearer, error))
    return gain, their_level - gain * our_level


def shrunk(change: HostArray | float, error: HostArray | float) -> HostArray:
    """Shrinks a change to 0 below SIGNIFICANT standard errors, and leaves nearly all of a larger one."""
    return np.asarray(change * np.maximum(1 - (SIGNIFICANT * error / (np.abs(change) + 1e-12)) ** 4, 0))


def median_ratio(ours: HostArray, theirs: HostArray, known: HostArray) -> float:
    """The gain between planes (c, h, w) whose black is 0: the median over small apertures, by brightness.

    All channels share it. One for each would take up how a camera bends colours, and tint the sky.
    """
    first, second = (smooth(each.mean(axis=0) * known, box(5))[known].clip(1e-9) for each in (ours, theirs))
    return float(np.quantile(second / first, 0.5, weights=np.sqrt(first * second), method="inverted_cdf"))


def measure_gain(ours: HostArray, theirs: HostArray, known: HostArray) -> tuple[float, float, float, float]:
    """Their gain over ours, its standard error, and two levels that match, by robust aperture photometry.

    An aperture's sum does not depend on a frame's sharpness unless its edge cuts something bright, so the
    sum's gradient enters its variance. The line is a reduced major axis, which noise does not flatten.
    """
    side = min(APERTURE, min(known.shape) // 8 * 2 + 1)
    sums = [_local_mean(each, known, box(side)) for each in (ours, theirs)]
    # Neighbouring apertures overlap, so on a large overview every third one says as much as all.
    stride = 3 if known.sum() > (OVERVIEW_SIDE / 2) ** 2 else 1
    rows, columns = (stride * each for each in np.nonzero(known[::stride, ::stride]))
    x, y, x_edge, y_edge = (
        each[rows, columns].astype(np.float64) for each in (*sums, *map(_steepness, sums))
    )
    plane = np.stack([np.ones(len(x)), rows - rows.mean(), columns - columns.mean()])
    both = np.stack([x, y])
    gain, offset = _least_median_line(x, y)
    residual = y - gain * x - offset
    heights = (y - median(y)) ** 2
    # A plain sky cannot tell the gain, so at first all that stands out from it may differ by its height.
    for slack in np.geomspace(1, GAIN_SCATTER, 4).repeat([1, 1, 1, 3]):
        usual = median(np.abs(residual)) + 1e-9
        variance = usual**2 + ((gain * x_edge) ** 2 + y_edge**2) / 8 + (GAIN_SCATTER / 10) ** 2 * heights
        weights = 1 / (1 + residual**2 / (ROBUST_SCALE**2 * variance + slack**2 * heights)) ** 2 / variance
        weights /= weights.sum()
        # A sloping background is projected out, or it would pass for a gain.
        weighted = plane * weights
        dx, dy = both - np.linalg.lstsq(weighted @ plane.T, weighted @ both.T)[0].T @ plane
        gain = float(np.sqrt((weights @ dy**2 + 1e-12) / (weights @ dx**2 + 1e-12)))
        residual = dy - gain * dx
    # The standard error is a sandwich estimate, from how squares of the picture disagree.
    scores = np.bincount(rows // (2 * side) * known.shape[1] + columns // (2 * side), weights * dx * residual)
    error = np.sqrt(scores @ scores + (side / stride * usual) ** 2 * (weights**2 @ dx**2)) / (
        weights @ dx**2 + 1e-20
    )
    # The line shares what is uncorrelated evenly between the two. Under a cloud it is all in one of them, so
    # the truth may lie anywhere between the two ordinary regressions.
    correlation = max(
        float(weights @ (dx * dy) / np.sqrt((weights @ dx**2) * (weights @ dy**2) + 1e-30)), 1e-3
    )
    error = np.hypot(error, gain * (1 / correlation - correlation) / 4)
    return gain, float(error), float(weights @ x), float(weights @ y)


def fit_shading(
    expected: HostArray, observed: HostArray, known: HostArray, black: float
) -> tuple[list[float], list[float], bool] | None:
    """A profile along x, one along y, and whether they multiply the light or add to it; or None.

    Their sum is a two-way fit, as in median polish. It holds flicker's bands, a sloping sky, and what a shift
    does to vignetting.
    """
    expected, observed = (_local_mean(each, known, gaussian(SMOOTHING)) for each in (expected, observed))
    difference = observed - expected
    steepness = _steepness(expected)
    usual = float(quantile(np.abs(difference[known]), 3 / 4)) + 1e-9
    fits = []
    some = np.flatnonzero(known)[:: known.size // MEDIAN_SAMPLES | 1]
    rough = (steepness / 4) ** 2 + 1e-18
    for multiplies in (False, True):
        design = np.abs(expected - black) if multiplies else np.ones_like(expected)
        profiles = [np.zeros((1, known.shape[1])), np.zeros((known.shape[0], 1))]
        residual = difference
        for axis in (0, 1) * 4:
            variance = median(np.abs(residual.take(some))) ** 2 + rough
            weights = known * design / (variance + (residual / ROBUST_SCALE) ** 2) ** 2 * variance
            information = (weights * design).sum(axis=axis, keepdims=True) + 1e-20
            step = (weights * residual).sum(axis=axis, keepdims=True) / information
            profiles[axis] = profiles[axis] + step
            residual = residual - step * design
        loss = np.log1p((residual**2 / (usual**2 + steepness**2 / 16))[known]).sum()
        fits.append((loss, multiplies, profiles, float(quantile(np.abs(residual[known]), 3 / 4))))
    _, multiplies, profiles, left = min(fits, key=lambda fit: fit[0])
    share = max(1 - (LEAST_IMPROVEMENT * left / usual) ** 4, 0)
    if not share:
        return None
    along_x, along_y = (
        np.interp(np.arange(seen.size), np.flatnonzero(seen), share * profile.ravel()[seen])
        for profile, seen in zip(profiles, (known.any(axis=0), known.any(axis=1)), strict=True)
    )
    return along_x.round(5).tolist(), along_y.round(5).tolist(), multiplies


def _local_mean(plane: HostArray, known: HostArray, taps: HostArray) -> HostArray:
    return np.asarray(smooth(plane * known, taps) / np.maximum(smooth(known, taps), 1e-6))


def _steepness(plane: HostArray) -> HostArray:
    """The largest step to a neighbouring pixel."""
    return np.asarray(np.maximum(greatest_nearby(plane, 1) - plane, plane + greatest_nearby(-plane, 1)))


def _least_median_line(ours: HostArray, theirs: HostArray) -> tuple[float, float]:
    """A start that a cloud over a third of the picture does not move: the best line through two samples."""
    picks = np.random.default_rng(0).integers(len(ours), size=(2, 200))
    x, other_x = ours[picks]
    y, other_y = theirs[picks]
    gains = np.clip((y - other_y) * (x - other_x) / ((x - other_x) ** 2 + 1e-20), 1 / 1000, 1000)
    offsets = y - gains * x
    # Dividing by the root of the gain treats the two frames alike.
    misses = median(np.abs(y - gains[:, None] * x - offsets[:, None])) / np.sqrt(gains)
    return float(gains[np.argmin(misses)]), float(offsets[np.argmin(misses)])
