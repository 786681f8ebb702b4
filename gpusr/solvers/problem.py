"""The inverse problem of one part of the output: its samples, their operator, and their plain average."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..geometry.homography import Shape
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..operators.backend import Backend
from ..operators.optics import BlurredProjector, MosaicProjector
from ..operators.projector import Projector
from ..runtime.arrays import Array, HostArray, to_host
from ..runtime.filters import gaussian, smooth

# Called with the fraction done, and a function that gives the image so far.
Watcher: TypeAlias = Callable[[float, Callable[[], Array]], None]
# In frames. Less is rounding, or the sliver of a pixel.
LEAST_COVERAGE = 1e-4


@dataclass(frozen=True)
class Problem:
    """Plain arrays and numbers, which can travel to another machine, until it is put `on` a back end."""

    motion: Motion
    part: Window  # of the output
    windows: tuple[HostArray, Shape]  # of the frames: their origins, and their one shape
    data: Array  # y: (planes, k, h, w)
    weights: Array  # (1, k, h, w): the masks, and on a back end 0 for empty rows
    clipped: Array | None  # (k, h, w): samples that only give a lower bound
    reference: int
    cfa: str | None
    psf: HostArray | None
    projectors: tuple[Projector, ...] = ()

    @contextmanager
    def on(self, backend: Backend) -> Iterator["Problem"]:
        """The same, with its operator built and its arrays on that back end's device."""
        footprints = self.motion.footprints(self.part, self.windows)
        with ExitStack() as owned:
            projector = polygons = owned.enter_context(backend.projector(footprints))
            if backend.operator == "bilinear":  # its four samples would leave holes in the average
                polygons = owned.enter_context(Backend("cpu").projector(footprints))
            if self.psf is not None:
                projector = BlurredProjector(projector, self.psf)
            sampler = MosaicProjector(polygons, self.cfa) if self.cfa else polygons
            projector = MosaicProjector(projector, self.cfa) if self.cfa else projector
            xp, counted = projector.xp, np.require(self.weights, requirements=["W"])
            for each in {projector, polygons}:
                counted *= each.valid
            yield replace(
                self,
                data=xp.asarray(self.data),
                weights=xp.asarray(counted),
                clipped=None if self.clipped is None else xp.asarray(self.clipped),
                projectors=(projector, sampler, polygons),
            )

    @property
    def projector(self) -> Projector:
        """A: the blur, the polygons and the mosaic."""
        return self.projectors[0]

    @property
    def sampler(self) -> Projector:
        """A without the blur."""
        return self.projectors[1]

    @property
    def polygons(self) -> Projector:
        """A without the blur and the mosaic."""
        return self.projectors[2]

    @property
    def zoom(self) -> float:
        return self.motion.zoom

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
        if self.cfa:  # one colour's sites leave gaps between them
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
