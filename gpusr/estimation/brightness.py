"""Each frame's gain and offset against the reference: frame = gain · reference + offset."""

from dataclasses import replace

import cv2
import numpy as np

from ..camera.colour import demosaic
from ..camera.sensor import Sensor
from ..geometry.homography import apply, resizing, translation
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from ..runtime.threads import parallel_map
from .model import Model

OVERVIEW_SIDE = 256
# In overview pixels. The first comes before resampling, which would else blur each frame by its own amount.
# Together they remove noise and aliasing, which differ between frames, and keep the shading.
FIRST_SMOOTHING, SMOOTHING = 1.0, 1.1
# In overview pixels: a star's light is summed over about so wide a square.
APERTURE = 9
# As a share of the local range: how far frames of unequal sharpness may differ.
SLACK = 0.15
CLUSTERS_PER_SIDE = 8
MEDIAN_SAMPLES = 8000
# From the median of smoothed errors to the spread of their sum; and the doubt of a gain from one star.
NOISE_REACH, LONE_STAR_ERROR = 7.0, 0.02


def match_brightness(model: Model) -> Model:
    sensor, used, reference, motion = model.sensor, model.used, model.reference, model.motion
    region = motion.region
    factor = max(1, round(np.sqrt(region.width * region.height) / OVERVIEW_SIDE))
    y, x = np.indices([max(1, side // factor) for side in region.shape])
    grid = apply(resizing(factor * motion.zoom), np.stack([x, y], axis=-1).astype(np.float64))
    origins, shape = motion.frame_windows(Window.whole(motion.output_shape), 2)

    def overview(number: int) -> tuple[HostArray, HostArray]:
        window = Window.at(origins[number], shape)
        planes = _reduced(sensor, used[number], window, min(factor, *shape), model.clipping)
        to_planes = resizing(1 / min(factor, *shape)) @ translation(-window.x, -window.y)
        points = (
            np.nan_to_num(apply(to_planes, motion.frame_points(number, grid)))
            .clip(-2, 3e4)
            .astype(np.float32)
        )
        warped = np.stack(
            [cv2.remap(blurred(plane, FIRST_SMOOTHING), points, None, cv2.INTER_CUBIC) for plane in planes]
        )
        return warped[:-1] / np.maximum(warped[-1], 1e-6), warped[-1] > 0.95

    gains, offsets = np.ones((len(used), sensor.channels)), np.zeros((len(used), sensor.channels))
    ours, our_known = overview(reference)

    def match(number: int) -> None:
        theirs, known = overview(number)
        known &= our_known
        if known.sum() >= 16:
            share = np.maximum(blurred(known.astype(np.float32), SMOOTHING), 1e-6)
            for channel, pair in enumerate(zip(ours, theirs, strict=True)):
                first, second = (blurred(each * known, SMOOTHING) / share for each in pair)
                gains[number, channel], offsets[number, channel] = _fit_line(first, second, known)

    parallel_map(match, set(range(len(used))) - {reference})
    return replace(model, gains=gains, offsets=offsets)


def _fit_line(ours: HostArray, theirs: HostArray, known: HostArray) -> tuple[float, float]:
    """The gain is a ratio of sums over apertures, which neither noise nor a frame's sharpness biases.

    Regression would shrink it, because both sides are noisy. It stays 1 unless the frames show otherwise.
    """
    gain, offset = _least_median_line(ours[known].astype(np.float64), theirs[known].astype(np.float64))
    stride = int(known.sum()) // MEDIAN_SAMPLES | 1
    ours, theirs = (np.where(known, each, np.median(each[known][::stride])) for each in (ours, theirs))
    ranges = [_widened(each) + _widened(-each) for each in (ours, theirs)]
    # Flat ground cannot tell the gain, so where that is most of the picture, the things on it give the start.
    salience = np.minimum(*(each / (np.median(each.ravel()[::stride]) + 1e-9) for each in ranges))
    if np.percentile(salience[known][::stride], 80) < 3 < (top := salience[known].max()):
        peaks = known & (salience > max(3, top / 30))
        gain = float(np.median(ranges[1][peaks] / ranges[0][peaks]))
        offset = float(np.median((theirs - gain * ours)[known]))
    rows, columns = np.indices(known.shape) * CLUSTERS_PER_SIDE // np.reshape(known.shape, (2, 1, 1))
    clusters = (rows * CLUSTERS_PER_SIDE + columns).ravel()
    for _ in range(4):
        residual = np.abs(theirs - gain * ours - offset)
        usual = np.median(residual[known][::stride])
        tolerance = 6 * usual + SLACK * np.minimum(gain * ranges[0], ranges[1]) + 1e-6
        # What does not fit goes with all its surroundings.
        misfit = np.square(_widened(known * residual / tolerance, 5).clip(0, 1e4))
        weights = known / (1 + misfit * misfit * misfit)
        weights /= weights.sum()
        first, second = (each - np.sum(weights * each) for each in (ours, theirs))
        apertures = blurred(_widened(np.minimum(gain * first, second)), SMOOTHING)
        apertures = weights * (apertures - np.sum(weights * apertures))
        if min(total := np.sum(apertures * first), np.sum(apertures * second)) < 1e-8:
            gain = 1.0  # a featureless picture cannot tell gain from offset
        else:
            gain = float(np.sum(apertures * second) / total)
            pulls, shares = (
                np.bincount(clusters, (apertures * each).ravel()) / total
                for each in (second - gain * first, first)
            )
            # A few stars are too few to disagree, and their own noise must speak for them.
            noise = NOISE_REACH * usual * np.linalg.norm(apertures) / total
            error = np.linalg.norm([np.linalg.norm(pulls), noise, LONE_STAR_ERROR * np.sum(shares**2)])
            gain = 1 + (gain - 1) * _credible(gain - 1, float(error))
        offset = float(np.sum(weights * (theirs - gain * ours)))
    return gain, offset


def _credible(change: float, error: float) -> float:
    """The share of a measured change to believe: none within 2.5 standard errors, and soon all."""
    return max(0.0, 1 - (2.5 * error / (abs(change) + 1e-12)) ** 4)


def _widened(plane: HostArray, side: int = APERTURE) -> HostArray:
    return np.asarray(cv2.dilate(plane.astype(np.float32), np.ones((side, side), np.uint8)))


def _least_median_line(ours: HostArray, theirs: HostArray) -> tuple[float, float]:
    """A start that a cloud over a third of the picture does not move: the best line through two samples."""
    picks = np.random.default_rng(0).integers(len(ours), size=(2, 200))
    (x, other_x), (y, other_y) = ours[picks], theirs[picks]
    gains = np.clip((y - other_y) * (x - other_x) / ((x - other_x) ** 2 + 1e-20), 1e-3, 1e3)
    offsets = y - gains * x
    # Dividing by the root of the gain treats the two frames alike.
    misses = np.median(np.abs(y - gains[:, None] * x - offsets[:, None]), axis=1) / np.sqrt(gains)
    return float(gains[np.argmin(misses)]), float(offsets[np.argmin(misses)])


def _reduced(sensor: Sensor, index: int, window: Window, factor: int, clipping: float) -> HostArray:
    """Block means of the trusted values, and as a last plane the share that is trusted."""
    rows, width, strips = 32 * factor, window.width // factor, []
    for top in range(0, window.height - factor + 1, rows):
        strip = Window(
            window.x, window.y + top, width * factor, min(rows, (window.height - top) // factor * factor)
        )
        values, weights = sensor.read(index, strip)
        trusted = (weights > 0).astype(np.float32)
        if np.isfinite(clipping):
            trusted *= ~sensor.clipped(index, strip, clipping).any(axis=0)
        planes = demosaic(values[0], trusted, sensor.cfa) if sensor.cfa else values
        size = width, strip.height // factor
        strips.append(
            [cv2.resize(plane, size, interpolation=cv2.INTER_AREA) for plane in (*planes * trusted, trusted)]
        )
    return np.concatenate(strips, axis=1)
