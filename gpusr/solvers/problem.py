"""The measurements that bear on one piece of the output, and their plain average."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Array, HostArray, to_host
from ..filters import gaussian, smooth
from ..operators.projector import Projector

# Called with the fraction done, and a function that gives the image so far.
Watcher: TypeAlias = Callable[[float, Callable[[], Array]], None]
# In frames. Less is rounding, or the sliver of a pixel.
LEAST_COVERAGE = 1e-4


@dataclass(frozen=True)
class Problem:
    projector: Projector  # the whole model, A
    sampler: Projector  # the polygons and any mosaic, without blur
    polygons: Projector  # those alone
    data: Array  # (planes, k, h, w)
    weights: Array  # (1, k, h, w): the masks, and 0 for empty rows
    clipped: Array | None  # (k, h, w): samples that only give a lower bound
    reference: int
    zoom: float

    @property
    def mosaic(self) -> bool:
        return self.sampler is not self.polygons

    def density(self, weights: Array) -> Array:
        """(H, W): the weights that fall on each pixel."""
        return self.polygons.xp.maximum(self.polygons.back_project(weights)[0], 0, dtype=np.float32)

    def coverage(self, weights: Array) -> Array:
        """(H, W): how many frames' worth of measurements fall on each pixel."""
        frames = self.density(weights) * self.zoom**2
        return frames * (frames > LEAST_COVERAGE)

    def average(self, weights: Array, fallback: Array | None = None) -> Array:
        """The mean of the frames, each upscaled by area. Gaps get `fallback`, or the nearest value."""
        xp = self.sampler.xp
        total, weight = (
            self.sampler.back_project(each).astype(np.float32) for each in (self.data * weights, weights)
        )
        if self.mosaic:  # one colour's sites leave gaps between them
            total, weight = (smooth(each, gaussian(0.6 * self.zoom)) for each in (total, weight))
        least = LEAST_COVERAGE / self.zoom**2
        mean = total / xp.maximum(weight, least)
        if fallback is not None:
            return xp.where(weight > least, mean, fallback)
        covered = to_host((weight > least).all(axis=0))
        return mean if covered.all() else xp.asarray(fill_gaps(to_host(mean), covered))


def fill_gaps(planes: HostArray, known: HostArray) -> HostArray:
    """Give each unknown pixel the value of the nearest known one."""
    if known.all() or not known.any():
        return planes
    import cv2

    labels = cv2.distanceTransformWithLabels(
        (~known).astype(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )[1]
    # Labels count the known pixels in order.
    return np.ascontiguousarray(np.take(planes[:, known], labels - 1, axis=1))
