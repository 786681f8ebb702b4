"""The soft shadows of dust on the sensor, measured on reduced frames."""

import cv2
import numpy as np
from scipy import ndimage

from ..geometry.homography import apply, grid_points, resizing
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from .frames import LEAST_SHIFT, Frames, median

LONGEST_SIDE = 400
SIGNIFICANT = 6.0  # in standard errors
# A still background, behind a subject that the motion follows, covers more, and is as often bright as dark.
MOST_SHARE, LEAST_SKEW = 0.15, 0.6
# Of a shadow's depth: a real thing has more fine detail. Of the brightness: dust lets more through.
MOST_DETAIL, DEEPEST = 0.42, 0.7
LEAST_MOVING = 0.3  # of the picture, that must be seen to move under the dust
REACH, STEPS = 4, 40


def shadows(frames: Frames, area: Window) -> HostArray | None:
    """What dust takes from each pixel of the area, at a reduced size; or None if there is none."""
    factor, count = -(-max(area.shape) // LONGEST_SIDE), len(frames.indices)
    if min(area.shape) < 32 * factor:
        return None
    greys = [_reduced(frames, number, area, factor) for number in range(count)]
    pixels = grid_points(greys[0].shape).astype(np.float32)
    residuals, maps, unaligned = [], [], []
    for number, grey in enumerate(greys):
        other = (number + max(1, count // 3)) % count
        places = _counterparts(frames, number, other, area, factor, pixels)
        if np.median(np.hypot(*(places - pixels)[::8, ::8].T)) > LEAST_SHIFT:
            residual = grey - cv2.remap(greys[other], places, None, cv2.INTER_CUBIC, borderValue=np.nan)
            residuals.append(residual - np.nan_to_num(median(residual[::4, ::4].reshape(-1, 1))))
            maps.append(places)
            unaligned.append(
                grey - greys[other] - np.nan_to_num(median((grey - greys[other])[::4, ::4].reshape(-1, 1)))
            )
    if len(residuals) < 4:
        return None
    # The mean, unlike the median, is linear in the shadows. The median keeps passers-by out of it.
    stack = np.nan_to_num(residuals) * (~np.isnan(residuals)).all(axis=0)
    usual, soft = stack.mean(axis=0), blurred(median(stack), 1.2)
    error = 1.5 * np.median(np.abs(soft[soft != 0])) if soft.any() else np.inf
    scatter = np.std([blurred(each, 1.2) for each in stack], axis=0) / len(stack) ** 0.5
    cores, cubes = soft < -np.maximum(SIGNIFICANT * error, 3 * scatter), soft.astype(np.float64) ** 3
    if not 0 < cores.mean() < MOST_SHARE or -cubes.sum() < LEAST_SKEW * np.abs(cubes).sum():
        return None
    moved, unmoved = (
        blurred(np.mean(np.nan_to_num(each) ** 2, axis=0), 3) for each in (residuals, unaligned)
    )
    if np.mean(moved < 0.8 * unmoved) < LEAST_MOVING:
        return None
    labels, total = ndimage.label(cores)
    brightness = np.nan_to_num(greys[0]) + frames.sensor.low / frames.sensor.span - soft
    fine, depth, light, area_of = (
        np.bincount(labels.ravel(), each.ravel() ** 2, total + 1)
        for each in (usual - blurred(usual, 1), soft, brightness, cores.astype(np.float32))
    )
    dusty = (fine < MOST_DETAIL**2 * depth) & (depth < DEEPEST**2 * light) & (area_of >= 6)
    if depth[dusty].sum() < depth[1:].sum() / 2:  # among many other still things, a soft one is just another
        return None
    distance = ndimage.distance_transform_edt(~dusty[labels])
    support, shadow = np.clip(2 - distance / REACH, 0, 1).astype(np.float32), np.zeros_like(soft)
    # Each residual is the shadow less the other frame's, and only the ground around it says how deep it is.
    for _ in range(STEPS):
        theirs = np.mean([cv2.remap(shadow, places, None, cv2.INTER_LINEAR) for places in maps], axis=0)
        shadow = np.minimum(usual + theirs, 0) * support
    return blurred(shadow, 0.5)


def _reduced(frames: Frames, number: int, area: Window, factor: int) -> HostArray:
    width, height, strips = area.width // factor, area.height // factor, []
    for top in range(0, height, 32):
        rows = min(32, height - top)
        strip = Window(area.x, area.y + top * factor, width * factor, rows * factor)
        values, weights = frames.sensor.read(frames.indices[number], strip)
        total, share = (
            cv2.resize(each, (width, rows), interpolation=cv2.INTER_AREA)
            for each in (values.mean(axis=0) * weights, weights)
        )
        strips.append(total / np.where(share > 0, share, np.float32("nan")))
    grey = np.vstack(strips)
    return blurred(grey, 0.8) if frames.sensor.cfa else grey


def _counterparts(
    frames: Frames, number: int, other: int, area: Window, factor: int, pixels: HostArray
) -> HostArray:
    motion, corners = frames.motion, np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * pixels[-1, -1]
    points = motion.reference_points(number, apply(resizing(factor), corners) + area[:2])
    landed = apply(
        resizing(1 / factor), motion.frame_points(other, apply(motion.to_output, points)) - area[:2]
    )
    return np.asarray(
        cv2.perspectiveTransform(
            pixels, cv2.getPerspectiveTransform(*np.array([corners, landed], np.float32))
        )
    )
