"""A piece of a frame at halving resolutions, addressed in the undistorted coordinates of the whole frame."""

from functools import cached_property

import cv2
import numpy as np
from scipy import ndimage

from ..camera.reader import Reader
from ..geometry.distortion import Optics
from ..geometry.homography import Floats
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from .spline import spline_values

# In pixels of each level. With the B-spline's own blur it holds back the aliasing, which biases a match.
SMOOTHING = 0.6
DETAIL_SCALE = 3.0


class Pyramid:
    def __init__(
        self, reader: Reader, index: int, window: Window, lens: Optics | None, *, solid: bool = False
    ) -> None:
        self.window = window
        self.lens = lens
        self._reader = reader
        self._index = index
        grey, known = reader.grey(index, window, despiked=True)
        if not known.all():
            grey[~known] = np.median(grey[known]) if known.any() else 0
            grey = np.where(
                known,
                grey,
                blurred(grey * known, 2) / np.maximum(blurred(known.astype(np.float32), 2), 1e-20),
            )
        if solid:
            grey = cv2.medianBlur(grey, 3)
        else:
            _remove_spikes(grey)
        self._images = [cv2.GaussianBlur(grey, (5, 5), SMOOTHING, dst=grey)]
        self._known = None if known.all() else [known.astype(np.float32)]
        self._details: dict[int, HostArray] = {}

    @cached_property
    def solid(self) -> "Pyramid":
        """The same without what is one pixel wide, as hot pixels and the tracks of cosmic rays are."""
        return Pyramid(self._reader, self._index, self.window, self.lens, solid=True)

    def image(self, level: int) -> HostArray:
        while len(self._images) <= level:
            self._images.append(cv2.pyrDown(self._images[-1]))
            if self._known:
                self._known.append(cv2.pyrDown(self._known[-1]))
        return np.asarray(self._images[level])

    def detail(self, level: int) -> HostArray:
        """The level without its broad shading, which unrelated pictures often share."""
        if level not in self._details:
            self._details[level] = self.image(level) - blurred(self.image(level), DETAIL_SCALE)
        return self._details[level]

    def points_of(self, level: int, pixels: Floats) -> Floats:
        """The coordinates of (x, y) pixels of a level."""
        points = pixels * 2.0**level + self.window[:2]
        return self.lens.undistort(points) if self.lens and len(points) else points

    def pixels_of(self, level: int, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            on_sensor = self.lens.distort(points) if self.lens else points
            return np.asarray(np.nan_to_num((on_sensor - self.window[:2]) / 2**level))

    def sample(self, level: int, points: Floats, *, detail: bool = False) -> tuple[HostArray, HostArray]:
        """Values at points (n, 2), and which of them are on known pixels."""
        image = self.detail(level) if detail else self.image(level)
        pixels = self.pixels_of(level, points)
        x, y = pixels.T
        inside = (x >= 1) & (y >= 1) & (x <= image.shape[1] - 2) & (y <= image.shape[0] - 2)
        if self._known:
            inside[inside] = (
                ndimage.map_coordinates(self._known[level], [y[inside], x[inside]], order=1) > 0.8
            )
        return spline_values(image, pixels), inside


def _remove_spikes(grey: HostArray) -> None:
    """Hot pixels stay put while the scene moves. A star, unlike them, also lifts its neighbours."""
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8)
    ceiling = cv2.dilate(grey, ring)
    reach = ceiling - cv2.erode(grey, ring)
    spikes = grey > ceiling + reach
    grey[spikes] = ceiling[spikes] + np.maximum(reach[spikes] - 1.5 * np.median(reach[::8, ::8]), 0)
