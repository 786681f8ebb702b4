"""What a burst has to offer: its sharpest frame, and the variety of its sub-pixel offsets."""

from collections.abc import Callable

import cv2
import numpy as np

from ..camera.sensor import Sensor
from ..geometry.homography import Floats, apply, spread_points
from ..geometry.window import Window

SHARPNESS_SIDE = 1024


def sharpest_frames(
    sensor: Sensor, region: Window, report: Callable[[float], None] = lambda _: None
) -> list[int]:
    """All, by their fine detail for their coarse detail: a ratio that exposure does not change. One pass."""
    window, ratios, bands = region.middle(SHARPNESS_SIDE), [], []
    for index in range(len(sensor.burst)):
        grey, known = sensor.grey(index, window)
        trusted = cv2.erode(known.astype(np.uint8), np.ones((9, 9), np.uint8)) > 0
        # Starting above the pixel scale keeps noise from passing for detail.
        fine, medium, coarse = (cv2.GaussianBlur(grey, (0, 0), sigma)[trusted] for sigma in (1, 2, 4))
        bands.append(float(np.sum((medium - coarse) ** 2)))
        ratios.append(float(np.sum((fine - medium) ** 2)) / (bands[-1] + 1e-20))
        report(len(ratios) / len(sensor.burst))
    # A blank frame has only noise, which is as fine as detail gets.
    return list(
        map(int, np.argsort(-np.where(np.array(bands) >= np.median(bands) / 4, ratios, 0), kind="stable"))
    )


def subpixel_offsets(transforms: Floats, points: Floats) -> Floats:
    """(k, n, 2) in -0.5..0.5: how far from a pixel centre each frame sees points of the reference."""
    return (apply(np.linalg.inv(transforms), points) + 0.5) % 1 - 0.5


def distinct_positions(transforms: Floats, region: Window, steps: int) -> int:
    """How many of steps × steps sub-pixel positions the frames sample, over most of the picture."""
    offsets = subpixel_offsets(transforms, spread_points(region.shape, 7).round() + region[:2])
    cells = (np.rint((offsets - offsets[0]) * steps) % steps) @ [1, steps]
    return int(np.median([len(set(column)) for column in cells.T.tolist()]))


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
