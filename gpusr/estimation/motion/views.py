"""Frames resampled onto the reference's grid, in grey. They serve to measure, and never enter a solve."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import cv2
import numpy as np

from ...camera.reader import Reader
from ...geometry.extent import union_of
from ...geometry.homography import apply, resizing, translation
from ...geometry.motion import dense_map
from ...geometry.window import Window
from ...model.model import Model
from ...runtime.arrays import HostArray
from ...runtime.filters import blurred
from ...runtime.threads import map_ahead

# The memory that matching a view takes, for each of its pixels.
BYTES_PER_PIXEL = 400
# In pixels. Optical flow needs a view of at least this side.
SMALLEST_SIDE = 32
# In pixels. OpenCV's `remap` takes no side of 32,767, and a frame's window is larger than its view.
LONGEST_SIDE = 16_000
# A place counts as known if this share of its surroundings is.
KNOWN = 0.95
Outcome = TypeVar("Outcome")


class View(NamedTuple):
    """A frame as its homography places it, at the reference's brightness."""

    grey: HostArray
    known: HostArray


class Views:
    def __init__(self, reader: Reader, model: Model, budget: int, most_pixels: int = 2**21) -> None:
        """Frames of more than `most_pixels`, or than the budget holds, are reduced."""
        self._reader = reader
        self._model = model
        self._budget = budget
        region = model.motion.region
        # Things move into a region from outside it.
        window = region.grown(max(16, max(region.shape) // 4)).clipped(
            union_of(model.outlines[[model.reference]])
        )
        most = min(most_pixels, budget / BYTES_PER_PIXEL)
        self.factor = int(
            np.ceil(max(np.sqrt(window.width * window.height / most), max(window.shape) / LONGEST_SIDE, 1))
        )
        self.shape = (
            max(window.height // self.factor, SMALLEST_SIDE),
            max(window.width // self.factor, SMALLEST_SIDE),
        )
        self.origin = window.x + (self.factor - 1) / 2, window.y + (self.factor - 1) / 2

    def map(self, work: Callable[[int], Outcome], indices: Iterable[int]) -> list[Outcome]:
        """Side by side, as far as the budget holds a view's work, and its frame in grey, for each."""
        each = BYTES_PER_PIXEL * self.shape[0] * self.shape[1] * (1 + self.factor**2 / 16)
        return list(map_ahead(work, indices, self._budget / each))

    def __getitem__(self, index: int) -> View:
        reader = self._reader
        model = self._model
        factor = self.factor
        points = dense_map(
            lambda grid: model.motion.frame_points(
                index, apply(model.motion.to_output, grid * factor + self.origin)
            ),
            self.shape,
        )
        whole = Window.whole(reader.shape)
        low, high = (
            np.floor([each(points[..., 0]), each(points[..., 1])]).astype(int) for each in (np.min, np.max)
        )
        window = Window(*(low // 2 * 2).tolist(), *(high - low + 2).tolist()).grown(4 * factor).clipped(whole)
        if min(window.shape) < factor:
            return View(np.zeros(self.shape, np.float32), np.zeros(self.shape, np.float32))
        grey, known = (
            cv2.resize(
                each[: window.height // factor * factor, : window.width // factor * factor].astype(
                    np.float32, copy=False
                ),
                (window.width // factor, window.height // factor),
                interpolation=cv2.INTER_AREA,
            )
            for each in reader.grey(model.frames[index].index, window, despiked=True)
        )
        if known.min() < 1:  # a hard edge around a mask would pass for detail
            whole_pixels = (known > 1 - 1e-5).astype(np.float32)
            filling = blurred(grey * whole_pixels, 2) / (blurred(whole_pixels, 2) + 1e-6)
            grey = np.where(whole_pixels, grey, filling)
        to_reduced = resizing(1 / factor) @ translation(-window.x, -window.y)
        points = cv2.transform(points, to_reduced[:2]).clip(-8, 30_000)
        grey = (grey - float(model.offsets[index])) / float(model.gains[index])
        return View(
            cv2.remap(grey, points, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE),
            cv2.remap(known, points, None, cv2.INTER_NEAREST),
        )
