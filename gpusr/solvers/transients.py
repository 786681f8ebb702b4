"""Thin, bright things that only the trusted frame shows: cosmic rays, satellite trails and hot pixels."""

from dataclasses import replace

import cv2
import numpy as np
from scipy import ndimage

from ..camera.colour import binomial_blur
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from .problem import Problem
from .tuning import Tuning

LEAST_WITNESSES, MOST_WITNESSES = 3, 6
# As a share of the local range: by how much the sampling alone can raise a pixel.
ALIASING = 0.6
# In standard deviations: for a pixel, and for a whole thing.
RAISED, SIGNIFICANT = 2.5, 7.0
# In frame pixels: what is this wide is no ray or trail; and how far a real thing gets in one frame.
WIDE, STRIDE = 5, 16
LARGEST_RAY = 6  # in pixels


def without_transients(problem: Problem, tuning: Tuning) -> Problem:
    """The problem, on the host, with those things masked. In the other frames, trust sees to them."""
    own, count = tuning.trusted_frame, problem.weights.shape[1]
    witnesses = sorted(range(count), key=lambda index: abs(index - own))[1 : MOST_WITNESSES + 1]
    if len(witnesses) < LEAST_WITNESSES or tuning.scene == "seeing":
        return problem
    ours, *theirs = (_seen_from(problem, index, own) for index in (own, *witnesses))
    usual, tolerance = _consensus(np.stack(theirs), tuning, 1, ALIASING)
    excess = np.nan_to_num((ours - usual) / tolerance)
    if tuning.roundness:  # on a star only the sum of the light tells, which aliasing does not change
        soft, its_tolerance = _consensus(
            np.stack([blurred(each, 1) for each in theirs]), tuning, 0.1, ALIASING / 3
        )
        summed = np.nan_to_num((blurred(ours, 1) - soft) / its_tolerance)
        excess = np.where((summed > 2 * RAISED) & (ours > usual), np.maximum(summed, excess), excess)
    total, labels, boxes, _ = cv2.connectedComponentsWithStats((np.abs(excess) > RAISED).astype(np.uint8))
    areas = boxes[:, cv2.CC_STAT_AREA]
    things = np.bincount(labels.ravel(), excess.ravel(), total) > SIGNIFICANT * np.sqrt(areas)
    things[0] = False
    if not things.any():
        return problem
    size, square = np.abs(np.nan_to_num(ours - usual)) * (labels > 0), np.ones((WIDE, WIDE), np.uint8)
    things[labels[cv2.erode(size, square) > 0.3 * cv2.dilate(size, square)]] = False
    neighbours = [
        (each - usual) / tolerance > RAISED
        for each, index in zip(theirs, witnesses, strict=True)
        if abs(index - own) == 1
    ]
    doubtful = (areas > LARGEST_RAY) | (tuning.scene != "flat")
    if (
        tuning.roundness
    ):  # what moves among points of light is a point too, and no sharper than the optics allow
        peaks, solid = (
            np.asarray(ndimage.maximum(each, labels, np.arange(total)))
            for each in (size, cv2.erode(size, square[:2, :2]))
        )
        doubtful = (solid > 0.15 * peaks) & (boxes[:, 2:4].max(axis=1) < STRIDE)
    for label in np.flatnonzero(things & doubtful):
        nearby = Window(*boxes[label, :4].tolist()).grown(STRIDE).clipped(Window.whole(labels.shape)).slices
        things[label] = not any(each[nearby].sum() > areas[label] / 2 for each in neighbours)
    weights = problem.weights.copy()
    # A faint rim goes with its trail.
    rim = cv2.dilate(things[labels].astype(np.uint8), np.ones((3, 3), np.uint8)) & (excess > 1)
    weights[0, own, rim > 0] = 0
    return replace(problem, weights=weights)


def _seen_from(problem: Problem, index: int, viewer: int) -> HostArray:
    """A frame's brightness on the pixels of another, local motion aside; NaN where it is unknown."""
    grey = np.where(problem.weights[0, index] > 0, problem.data[:, index].mean(axis=0), np.float32("nan"))
    grey = binomial_blur(grey) if problem.cfa else grey
    if index == viewer:
        return grey
    origins, shape = problem.windows
    places = problem.motion.counterparts(viewer, Window.at(origins[viewer], shape), index)
    places -= origins[index].astype(np.float32)
    return np.asarray(cv2.remap(grey, places, None, cv2.INTER_LINEAR, borderValue=np.nan))


def _consensus(
    frames: HostArray, tuning: Tuning, noise_share: float, aliasing: float
) -> tuple[HostArray, HostArray]:
    """The frames' median, and how far a sample of the same scene may lie from it; NaN for too few."""
    frames.sort(axis=0)  # NaN comes last
    known = np.count_nonzero(~np.isnan(frames), axis=0)
    # The highest may be a ray of its own.
    middle, high = (np.take_along_axis(frames, each[None], 0)[0] for each in ((known - 1) // 2, known - 2))
    local_range = cv2.morphologyEx(np.nan_to_num(middle), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    noise = noise_share * tuning.variance(middle) * tuning.misfits[tuning.trusted_frame] + tuning.shading**2
    # Noise alone gives a range, and a scatter, of about its own size.
    doubt = (aliasing * local_range) ** 2 + (high - frames[0]) ** 2
    tolerance = np.sqrt(noise + np.maximum(doubt - 3 * noise, 0))
    return np.where(known >= LEAST_WITNESSES, middle, np.nan), tolerance
