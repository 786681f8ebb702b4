"""Each frame's gain and offset against the reference: frame = gain · reference + offset."""

from dataclasses import replace

import cv2
import numpy as np

from ..camera.colour import demosaic
from ..camera.sensor import Sensor
from ..geometry.homography import apply, resizing, translation
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from .model import Model

OVERVIEW_SIDE = 256
# In overview pixels. It removes noise and aliasing, which differ between frames, and keeps the shading.
SMOOTHING = 1.5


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
        warped = np.stack([cv2.remap(plane, points, None, cv2.INTER_LINEAR) for plane in planes])
        return warped[:-1] / np.maximum(warped[-1], 1e-6), warped[-1] > 0.9

    gains, offsets = np.ones((len(used), sensor.channels)), np.zeros((len(used), sensor.channels))
    ours, our_known = overview(reference)
    for number in set(range(len(used))) - {reference}:
        theirs, known = overview(number)
        known &= our_known
        if known.sum() >= 16:
            share = _blurred(known)[known]
            for channel, pair in enumerate(zip(ours, theirs, strict=True)):
                gains[number, channel], offsets[number, channel] = fit_line(
                    *(_blurred(each * known)[known] / share for each in pair)
                )
    return replace(model, gains=gains, offsets=offsets)


def fit_line(ours: HostArray, theirs: HostArray) -> tuple[float, float]:
    """Robustly match means and spreads. Regression would shrink the gain, because both sides are noisy."""
    step = max(1, len(ours) // 10_000) | 1
    ours, theirs = ours[::step].astype(np.float64), theirs[::step].astype(np.float64)
    gain, offset = _least_median_line(ours, theirs)
    for _ in range(8):
        residual = theirs - gain * ours - offset
        weights = 1 / (1 + (residual / (5 * np.median(np.abs(residual)) + 1e-6)) ** 2) ** 2
        weights /= weights.sum()
        our_mean, their_mean = (weights * ours).sum(), (weights * theirs).sum()
        spreads = np.array(
            [(weights * (ours - our_mean) ** 2).sum(), (weights * (theirs - their_mean) ** 2).sum()]
        )
        # A featureless picture cannot tell gain from offset, and gets a gain of 1.
        gain = float(np.sqrt((spreads[1] + 1e-8) / (spreads[0] + 1e-8))) if spreads.min() > 1e-8 else 1.0
        offset = float(their_mean - gain * our_mean)
    return gain, offset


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
        trusted = ((weights > 0) & ~sensor.clipped(index, strip, clipping).any(axis=0)).astype(np.float32)
        planes = demosaic(values[0], trusted, sensor.cfa) if sensor.cfa else values
        size = width, strip.height // factor
        strips.append(
            [cv2.resize(plane, size, interpolation=cv2.INTER_AREA) for plane in (*planes * trusted, trusted)]
        )
    return np.concatenate(strips, axis=1)


def _blurred(plane: HostArray) -> HostArray:
    return np.asarray(cv2.GaussianBlur(plane.astype(np.float32), (0, 0), SMOOTHING))
