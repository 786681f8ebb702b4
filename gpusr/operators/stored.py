"""An operator kept as a sparse matrix."""

import numpy as np
from scipy import sparse

from ..geometry.footprints import Footprints
from ..runtime.arrays import HostArray
from .projector import Projector


class StoredProjector(Projector):
    dtype = np.float64

    def __init__(self, footprints: Footprints, matrix: sparse.csr_array) -> None:
        super().__init__(footprints)
        self.matrix = matrix

    @property
    def valid(self) -> HostArray:
        return np.reshape(np.diff(self.matrix.indptr) > 0, self.footprints.frames_shape)

    def project(self, image: HostArray) -> HostArray:
        shape = self.footprints.frames_shape
        return np.stack([(self.matrix @ plane.ravel()).reshape(shape) for plane in image])

    def back_project(self, frames: HostArray) -> HostArray:
        shape = self.footprints.output_shape
        return np.stack([(self.matrix.T @ plane.ravel()).reshape(shape) for plane in frames])
