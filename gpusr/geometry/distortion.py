"""One frame's own distortion, as a table. It serves wherever a `Lens` does."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from .homography import Floats, Shape
from .lens import Lens

# The table has a node every so many pixels, within a bound on their number along a side.
FINEST_STEP = 2
MOST_NODES = 256


@dataclass(frozen=True, eq=False)
class Distortion:
    shifts: Floats  # (rows, columns, 2): from each of `table_points` to where it falls without distortion
    frame_shape: Shape

    def undistort(self, points: Floats) -> Floats:
        nodes = (points + 0.5) / self.frame_shape[::-1] * (np.array(self.shifts.shape[1::-1]) - 1)
        rows_and_columns = np.moveaxis(nodes[..., ::-1], -1, 0)
        shifts = [
            ndimage.map_coordinates(self.shifts[..., axis], rows_and_columns, order=1, mode="nearest")
            for axis in range(2)
        ]
        return np.asarray(points + np.stack(shifts, axis=-1))

    def distort(self, points: Floats) -> Floats:
        """Shifts change slowly from place to place, so taking off what is missed converges."""
        guess = np.array(points, np.float64)
        for _ in range(50):
            miss = self.undistort(guess) - points
            guess -= miss
            if not (np.abs(miss) > 1e-4).any():
                break
        return guess


Optics: TypeAlias = Lens | Distortion


def table_points(frame_shape: Shape) -> Floats:
    """(rows, columns, 2), from one outer corner of a frame to the other."""
    rows, columns = (
        np.linspace(-0.5, side - 0.5, min(side // FINEST_STEP + 2, MOST_NODES)) for side in frame_shape
    )
    return np.stack(np.meshgrid(columns, rows), axis=-1)
