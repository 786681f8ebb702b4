"""Some frames of a burst, block by block, each on its own pixels or on another's."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np
from scipy.special import ndtri

from ..camera.reader import Reader
from ..geometry.homography import grid_points
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..runtime.arrays import HostArray

# In pixels: frames are read in blocks of this side, which bounds the memory.
BLOCK_SIDE = 384
# In pixels: the side of the neighbourhoods over which patterns are judged, and a block's margin.
CELL = 16
# In pixels: frames that lie closer cannot tell the scene from the sensor.
LEAST_SHIFT = 1.2
# A pattern is measured on at most so many frames.
MOST_FRAMES = 16


@dataclass(frozen=True)
class Frames:
    reader: Reader
    indices: list[int]  # in the burst
    motion: Motion  # of just these

    @property
    def area(self) -> Window:
        """The part of the sensor that falls on the output in any of these frames."""
        corners, shape = self.motion.frame_windows(Window.whole(self.motion.output_shape))
        x, y = corners.min(axis=0).tolist()
        width, height = (np.ptp(corners, axis=0) + shape[::-1]).tolist()
        return Window(x, y, width, height)

    def own(self, number: int, window: Window) -> HostArray:
        """(planes, h, w), with NaN where a value is unknown."""
        values, weights = self.reader.read(self.indices[number], window)
        return np.where(weights > 0, values, np.float32("nan"))

    def seen_from(self, number: int, viewer: int, window: Window) -> tuple[HostArray, HostArray]:
        """One frame's values on a window of another's pixels, and where the two lie well apart."""
        places = self.motion.counterparts(viewer, window, number)
        pixels = grid_points(window.shape, np.float32) + np.array(window[:2], np.float32)
        apart = np.hypot(*np.moveaxis(places - pixels, -1, 0)) > LEAST_SHIFT
        corners = places[:: max(1, window.height - 1), :: max(1, window.width - 1)].reshape(-1, 2)
        low, high = (
            np.floor(each / 2).astype(int) * 2 for each in (corners.min(axis=0), corners.max(axis=0))
        )
        source = (
            Window(*low.tolist(), *(high - low).tolist()).grown(8).clipped(Window.whole(self.reader.shape))
        )
        seen = np.full((1 if self.reader.cfa else self.reader.channels, *window.shape), np.nan, np.float32)
        if min(source.shape) < 8:
            return seen, apart
        step = 2 if self.reader.cfa else 1
        for plane, target in zip(self.own(number, source), seen, strict=True):
            for y, x in np.ndindex(step, step):
                points = (
                    places[y::step, x::step] - np.array([source.x + x, source.y + y], np.float32)
                ) / step
                target[y::step, x::step] = cv2.remap(
                    plane[y::step, x::step], points, None, cv2.INTER_CUBIC, borderValue=np.nan
                )
        return seen, apart


def spread_over(indices: list[int], count: int) -> list[int]:
    return [indices[each] for each in np.unique(np.linspace(0, len(indices) - 1, count).round().astype(int))]


def even(window: Window) -> Window:
    """From an even corner, which keeps the phase of a mosaic."""
    return Window(window.x // 2 * 2, window.y // 2 * 2, window.width, window.height)


def blocks(area: Window, whole: Window) -> Iterator[tuple[Window, Window]]:
    """Each with its surroundings."""
    columns, rows = (
        np.linspace(start, start + size, -(-size // BLOCK_SIDE) + 1).astype(int).tolist()
        for start, size in zip(area[:2], area[2:], strict=True)
    )
    for top, bottom in pairwise(rows):
        for left, right in pairwise(columns):
            block = Window(left, top, right - left, bottom - top)
            yield block, even(block.grown(CELL)).clipped(whole)


def median(stack: HostArray) -> HostArray:
    """Along the first axis, of the values that are not NaN. NumPy's own is ten times as slow."""
    ordered = np.sort(stack, axis=0)
    known = np.count_nonzero(~np.isnan(stack), axis=0)[None]
    return np.asarray(
        sum(np.take_along_axis(ordered, each, 0)[0] for each in ((known - 1) // 2, known // 2)) / 2
    )


def spread(values: HostArray) -> float:
    """The standard deviation of values around 0, by their median absolute size."""
    return float(np.median(np.abs(values)) / ndtri(3 / 4))


def mean(stack: HostArray) -> HostArray:
    """Likewise. NumPy's own warns where there are none."""
    known = np.count_nonzero(~np.isnan(stack), axis=0)
    return np.asarray(np.nansum(stack, axis=0) / np.where(known, known, np.nan), np.float32)
