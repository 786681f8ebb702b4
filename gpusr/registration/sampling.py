"""What a burst has to offer: its sharpest frame, and the variety of its sub-pixel offsets."""

from collections.abc import Callable

import cv2
import numpy as np

from ..camera.reader import Reader
from ..geometry.homography import Floats, apply, spread_points
from ..geometry.motion import Motion
from ..geometry.window import Window

SHARPNESS_SIDE = 1024
# In pixels: the width of the rim in which a subject that leaves the frame shows.
RIM = 3


def sharpest_frames(
    reader: Reader, region: Window, report: Callable[[float], None] = lambda _: None
) -> list[int]:
    """All frames, the sharpest first, in one pass. The very first is also fit to be the reference.

    Sharpness is a ratio of energies, which exposure does not change. The finest detail over the next tells
    most, but on a soft subject it is only noise. So it counts as far as it agrees with the gradient over the
    variance, which noise hardly moves.
    """
    window = region.middle(SHARPNESS_SIDE)
    energies = []
    for index in range(len(reader.burst)):
        grey, known = reader.grey(index, window)
        trusted = cv2.erode(known.astype(np.uint8), np.ones((9, 9), np.uint8)) > 0
        fine, medium, coarse = (cv2.GaussianBlur(grey, (0, 0), sigma) for sigma in (1, 2, 4))
        gradient = cv2.magnitude(cv2.Sobel(medium, -1, 1, 0), cv2.Sobel(medium, -1, 0, 1))
        level = coarse[trusted].sum() / max(trusted.sum(), 1)
        rim = gradient.copy()
        rim[RIM:-RIM, RIM:-RIM] = 0
        parts = fine - medium, medium - coarse, gradient, coarse - level, rim
        energies.append([float(np.sum(each[trusted] ** 2)) + 1e-20 for each in parts])
        report(len(energies) / len(reader.burst))
    finest, next_finest, steepness, variance, on_rim = np.transpose(energies)
    delicate, robust = (each - each.mean() for each in np.log([finest / next_finest, steepness / variance]))
    agreement = np.clip(
        2 * (delicate @ robust) / (np.linalg.norm(delicate) * np.linalg.norm(robust) + 1e-20), 0, 1
    )
    sharpness = np.exp(agreement * delicate + (1 - agreement) * robust)
    # A blank frame has only noise, which is as fine as detail gets.
    shown = next_finest >= np.median(next_finest) / 4
    ranked = np.argsort(-np.where(shown, sharpness, 0), kind="stable").tolist()
    # A subject that is cut by the frame's edge puts far more of its gradient there than it usually does.
    is_whole = on_rim / steepness <= 3 * np.quantile(on_rim / steepness, 0.25)
    first = next(index for index in ranked if is_whole[index])
    return [first, *(index for index in ranked if index != first)]


def subpixel_offsets(transforms: Floats, points: Floats) -> Floats:
    """(k, n, 2) in -0.5..0.5: how far from a pixel centre each frame sees points of the reference."""
    return (apply(np.linalg.inv(transforms), points) + 0.5) % 1 - 0.5


def distinct_positions(transforms: Floats, region: Window, steps: int) -> int:
    """How many of steps × steps sub-pixel positions the frames sample, over most of the picture."""
    offsets = subpixel_offsets(transforms, spread_points(region.shape, 7).round() + region[:2])
    cells = (np.rint((offsets - offsets[0]) * steps) % steps) @ [1, steps]
    return int(np.median([len(set(column)) for column in cells.T.tolist()]))


def phase_variety(motion: Motion) -> float:
    """The circular variance of the frames' sub-pixel offsets: 0 if all are alike, and 1 if evenly spread."""
    points = spread_points(motion.region.shape, 7).round() + motion.region[:2]
    offsets = subpixel_offsets(motion.transforms, points)
    if motion.flows:
        x, y = points.T[:, None]
        offsets -= [motion.shifts_at(index, x, y)[:, 0].T for index in range(len(offsets))]
    return float(1 - np.mean(np.abs(np.exp(2j * np.pi * offsets).mean(axis=0)) ** 2))


def variety_warning(transforms: Floats, region: Window, zoom: float) -> str | None:
    """Says so if, over most of the picture, the frames sample too few of the output's sub-pixel positions."""
    steps = int(np.ceil(zoom))
    distinct = distinct_positions(transforms, region, steps)
    if zoom == 1 or distinct >= max(2, zoom**2 / 3):
        return None
    cause = (
        "there is only one frame"
        if len(transforms) == 1
        else f"the {len(transforms)} frames sample {distinct} of {steps**2} sub-pixel positions"
    )
    return (
        f"too little sub-pixel variety for zoom {zoom:g}: {cause}, so expect little new detail; "
        "use more frames with some shake, or a lower zoom"
    )
