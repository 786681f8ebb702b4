"""What is the same in all frames before they are aligned. It needs no motion, which it may have spoiled."""

from dataclasses import dataclass

import cv2
import numpy as np

from ..camera.reader import Reader
from ..geometry.window import Window
from ..model.noise import LEAST_NOISE
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from .frames import Frames, median

# In ranges of a pixel's values over the frames: the height of a thing that stands out and stands still.
STANDING = 3
# In pixels: the broadest stroke of an overlay, and the widest gap within one.
STROKE = 9
# The share of a thing that must stand still, and be uncovered by the motion, for it to be an overlay.
MOSTLY = 0.75


@dataclass(frozen=True)
class Still:
    """Of a window of the sensor."""

    window: Window
    grey: HostArray  # the frames' median
    detail: HostArray  # its finest
    change: HostArray  # each pixel's range over the frames
    usual_change: float
    usual_detail: float

    @classmethod
    def of(cls, reader: Reader, indices: list[int], window: Window) -> "Still":
        greys, known = map(np.array, zip(*(reader.grey(index, window) for index in indices), strict=True))
        grey = median(greys)
        known = np.asarray(known.all(axis=0))
        if not known.all():
            known = cv2.erode(known.astype(np.uint8), _square(STROKE)) > 0
        detail = (grey - blurred(grey, 2)) * known
        change = np.ptp(greys, axis=0)
        usual = (float(np.median(np.abs(each[::3, ::3]))) for each in (change, detail))
        return cls(window, grey, detail, np.where(known, change, np.inf), *usual)

    @property
    def stripes(self) -> float:
        """How much of the usual detail runs through whole rows or columns."""
        some = self.detail[:, ::3].T, self.detail[::3]
        return max(float(np.median(np.abs(median(each)))) for each in some) / (self.usual_detail + 1e-9)

    @property
    def lines(self) -> HostArray:
        """What whole rows and columns have in common."""
        rows = np.median(self.grey - blurred(self.grey, STROKE), axis=1, keepdims=True)
        rest = self.grey - rows
        return np.asarray(rows + np.median(rest - blurred(rest, STROKE), axis=0))

    @property
    def least_height(self) -> HostArray:
        return np.asarray(
            STANDING * (self.change + max(self.usual_change / 2, 2 * self.usual_detail)) + LEAST_NOISE / 2
        )

    @property
    def standing(self) -> HostArray:
        size = np.abs(self.detail)
        # Not the dark ring that the filter leaves around a hot pixel.
        return np.asarray((size > self.least_height) & (10 * size > cv2.dilate(size, _square(STROKE))))

    def overlay(self, frames: Frames) -> HostArray:
        """The thin things that stand still, and that the scene passes behind."""
        height = self._height()
        cores = ((height > self.least_height) & self.standing).astype(np.uint8)
        if not cores.any():
            return cores > 0
        near = _square(2 * STROKE - 1)
        strokes = (2 * height > cv2.dilate(height * cores, near)) & (cv2.dilate(cores, near) > 0)
        # A line of the scene that runs along the motion stands still as well, but is never uncovered.
        corner = np.array(self.window[:2], np.float32)
        uncovered = np.zeros(cores.shape, bool)
        for number in range(1, len(frames.indices)):
            places = frames.motion.counterparts(0, self.window, number) - corner
            seen = cv2.remap(
                np.float32(strokes), places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
            )
            uncovered |= 10 * seen < 1
        count, labels = cv2.connectedComponents(cv2.dilate(strokes | cores, _square(STROKE)))
        whole, seen, still = (
            np.bincount(labels[each], minlength=count) for each in (strokes, strokes & uncovered, cores > 0)
        )
        rims = (cv2.dilate(cores, _square(3)) > 0) & (7 * height > cv2.dilate(height * cores, _square(3)))
        # All of a thing goes, or none.
        return np.asarray((np.minimum(seen, still) >= MOSTLY * whole)[labels] & rims)

    def _height(self) -> HostArray:
        """Of thin things above their ground, or below it."""
        coarse = cv2.medianBlur(np.ascontiguousarray(self.grey[::5, ::5]), 5)
        ground = cv2.resize(coarse, self.grey.shape[::-1])
        square = _square(STROKE)
        above, below = (
            cv2.morphologyEx(self.grey, each, square) for each in (cv2.MORPH_TOPHAT, cv2.MORPH_BLACKHAT)
        )
        return np.asarray(
            np.maximum(np.minimum(above, self.grey - ground), np.minimum(below, ground - self.grey))
        )


def _square(side: int) -> HostArray:
    return np.ones((side, side), np.uint8)
