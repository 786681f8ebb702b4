"""Polygons of more than four sides, on a back end that only knows quads."""

import numpy as np

from ..geometry.footprints import Footprints, cell_areas
from ..runtime.arrays import Array
from .projector import Projector, Wrapper


class SubdividedProjector(Wrapper):
    """A pixel with n pieces to an edge is n × n quads, each weighted by its share of the area."""

    def __init__(self, footprints: Footprints, quads: Projector) -> None:
        super().__init__(footprints, quads)
        count, height, width = footprints.frames_shape
        areas = np.stack([cell_areas(*footprints.corners(index)) for index in range(count)])
        areas = areas.reshape(count, height, footprints.order, width, footprints.order)
        shares = (
            areas / (areas.sum(axis=(2, 4), keepdims=True) + 1e-30) * footprints.valid[:, :, None, :, None]
        )
        self._shares = self.xp.asarray(shares.astype(np.float32))

    def project(self, image: Array) -> Array:
        pieces = self.inner.project(image).reshape(len(image), *self._shares.shape)
        return (pieces * self._shares).sum(axis=(3, 5))

    def back_project(self, frames: Array) -> Array:
        pieces = frames[:, :, :, None, :, None] * self._shares
        return self.inner.back_project(pieces.reshape(len(frames), *self.inner.footprints.frames_shape))
