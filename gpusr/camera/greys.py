"""Frames in grey, on which motion and sharpness are measured; and a cache, since many steps need them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..geometry.homography import Shape
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from .colour import binomial_blur

# In spans of the data: grey values are clamped so far below 0.
DEEPEST = 1
# For each pixel of a grey frame that is kept: a float, and whether it is known.
GREY_BYTES = 5
# A smoothed pixel is known only if all that went into it are. This is 1, with room for rounding.
ALL_KNOWN = 0.99


class Grey(NamedTuple):
    """A window of a frame, in grey."""

    brightness: HostArray
    known: HostArray
    spikes: HostArray  # (3, n): the row, the column and the excess of a mosaic's lone bright sites

    @classmethod
    def of(cls, brightness: HostArray, known: HostArray, *, is_mosaic: bool) -> "Grey":
        """`brightness` is changed in place. A mosaic is smoothed, which evens out its colours."""
        # These values only serve to measure, and one that is wildly low would outweigh all the rest.
        np.maximum(brightness, -DEEPEST, out=brightness)
        if not is_mosaic:
            return cls(brightness, known, np.empty((3, 0)))
        all_known = binomial_blur(known.astype(np.float32)) > ALL_KNOWN
        return cls(binomial_blur(brightness), all_known, _lone_sites(brightness))

    def cut(self, place: Window, *, despiked: bool) -> tuple[HostArray, HostArray]:
        """Copies of the brightness and of where it is known, in a part of this window."""
        brightness = self.brightness[place.slices].copy()
        if despiked and self.spikes.size:
            rows, columns = self.spikes[:2].astype(int) - np.array([[place.y], [place.x]])
            inside = (rows >= 0) & (rows < place.height) & (columns >= 0) & (columns < place.width)
            excess = np.zeros_like(brightness)
            excess[rows[inside], columns[inside]] = self.spikes[2, inside]
            brightness -= binomial_blur(excess)
        return brightness, self.known[place.slices].copy()


class GreyCache:
    """Keeps whole frames, each with the corrections under which it was read."""

    def __init__(self, frame_shape: Shape) -> None:
        self._frame_shape = frame_shape
        self._capacity = 0  # Frames with a lower index than this may be kept.
        self._kept: dict[int, tuple[object, Grey]] = {}

    @contextmanager
    def keeping(self, budget: float) -> Iterator[None]:
        """Keeps frames inside the `with` block, in up to `budget` bytes."""
        self._capacity = int(budget // (GREY_BYTES * self._frame_shape[0] * self._frame_shape[1]))
        try:
            yield
        finally:
            self._capacity = 0
            self._kept.clear()

    def around(
        self, index: int, window: Window, corrections: object, read: Callable[[int, Window], Grey]
    ) -> tuple[Grey, Window]:
        """A grey that holds the window, and the window's place in it: the whole frame, if that is kept."""
        kept = self._kept.get(index)
        if kept and kept[0] == corrections:
            return kept[1], window
        grey = read(index, window)
        if index < self._capacity and window.shape == self._frame_shape:
            self._kept[index] = corrections, grey
        return grey, Window.whole(window.shape)


def _lone_sites(mosaic: HostArray) -> HostArray:
    """(3, n): the row, the column and the excess of each site that is brighter than any lens can make it.

    Such a site stands over all within two sites, of any colour, by more than those differ.
    """
    import cv2

    around = np.ones((5, 5), np.uint8)
    around[2, 2] = 0
    ceiling = cv2.dilate(mosaic, around)
    rows, columns = np.nonzero(mosaic > ceiling)
    floor = cv2.erode(mosaic, np.ones((5, 5), np.uint8))[rows, columns]
    excess = mosaic[rows, columns] - ceiling[rows, columns]
    return np.array([rows, columns, excess])[:, excess > ceiling[rows, columns] - floor]
