"""The soft shadows of dust on the sensor, measured on reduced frames."""

import cv2
import numpy as np
from scipy import ndimage

from ..geometry.homography import grid_points
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from ..runtime.threads import parallel_map
from .frames import LEAST_SHIFT, Frames, mean, median, spread

# Dust is looked for in frames that are reduced to at most so many pixels a side.
LONGEST_SIDE = 400
# In standard errors: how dark the core of a shadow must be.
SIGNIFICANT = 6
# In reduced pixels: how far a shadow's flanks reach beyond its core.
REACH = 4


def shadows(frames: Frames, area: Window) -> HostArray | None:
    """The share of the light that dust takes from each pixel of the area, at a reduced size; or None.

    Each frame less another's view of the same scene leaves the frame's shadows less the other's. Dust is what
    is dark, soft and alike in all those residuals.
    """
    factor = -(-max(area.shape) // LONGEST_SIDE)
    count = len(frames.indices)
    if min(area.shape) < 32 * factor:
        return None
    reduced = parallel_map(lambda index: frames.reader.reduced(index, area, factor), frames.indices)
    greys = [np.where(each[-1] > 0, each[:-1].mean(axis=0), np.float32("nan")) for each in reduced]
    pixels = grid_points(greys[0].shape).astype(np.float32)
    residuals = []
    maps = []
    unaligned = []
    for number, grey in enumerate(greys):
        other = (number + max(1, count // 3)) % count
        places = frames.motion.counterparts(number, area, other, factor) - np.array(area[:2], np.float32)
        places = np.asarray((places + 0.5) / factor - 0.5, np.float32)
        if np.median(np.hypot(*(places - pixels)[::8, ::8].T)) > LEAST_SHIFT:
            residual = grey - cv2.remap(greys[other], places, None, cv2.INTER_CUBIC, borderValue=np.nan)
            residuals.append(residual - np.nan_to_num(median(residual[::4, ::4].reshape(-1, 1))))
            maps.append(places)
            unaligned.append(np.nan_to_num(grey - greys[other]))
    if len(residuals) < 4:
        return None
    # The mean, unlike the median, is linear in the shadows. The median keeps passers-by out of it.
    stack = np.nan_to_num(residuals) * (~np.isnan(residuals)).all(axis=0)
    usual = stack.mean(axis=0)
    soft = blurred(median(stack), 1)
    error = spread(soft[soft != 0]) if soft.any() else np.inf
    scatter = np.std([blurred(each, 1) for each in stack], axis=0) / len(stack) ** 0.5
    cores = soft < -SIGNIFICANT * np.maximum(error, scatter / 2)
    cubes = soft.astype(np.float64) ** 3
    # A still background, behind a subject that the motion follows, is as often bright as dark.
    if not cores.any() or -cubes.sum() < np.abs(cubes).sum() / 2:
        return None
    # Dust is far out of focus, so little of its energy is fine detail.
    labels = ndimage.label(cores)[0]
    fine, depth = (
        np.bincount(labels.ravel(), each.ravel() ** 2) for each in (usual - blurred(usual, 1), soft)
    )
    if not (cores := cores & (6 * fine < depth)[labels]).any():
        return None
    distance = ndimage.distance_transform_edt(~cores)
    support = np.clip(2 - distance / REACH, 0, 1).astype(np.float32)
    shadow = np.zeros_like(soft)
    # Jacobi's iteration carries the level of the clean ground into the middle of each shadow.
    for _ in range(10 * REACH):
        theirs = np.mean([cv2.remap(shadow, places, None, cv2.INTER_LINEAR) for places in maps], axis=0)
        shadow = np.minimum(usual + theirs, 0) * support
    # A shadow must explain most of the residual under it, which it does not where a thing passes by. And a
    # real thing that stands still is better explained by no motion than by the motion and a shadow.
    theirs = np.array([cv2.remap(shadow, places, None, cv2.INTER_LINEAR) for places in maps])
    labels = ndimage.label(support)[0]
    left, before = (
        np.bincount(labels.ravel(), (shadow**2 * np.mean(each**2, axis=0)).ravel())
        for each in (stack - shadow + theirs, stack)
    )
    as_dust, as_thing = (
        np.bincount(labels.ravel(), each.ravel())
        for each in (np.mean((stack - shadow + theirs) ** 2, axis=0), np.var(unaligned, axis=0))
    )
    shadow *= ((4 * left < before) & (as_dust < as_thing))[labels]
    if not shadow.any():
        return None
    light = np.nan_to_num(mean(np.array(greys))) - frames.reader.black - shadow
    return blurred(np.clip(-shadow / np.maximum(light, 1e-6), 0, 3 / 4), 0.5)
