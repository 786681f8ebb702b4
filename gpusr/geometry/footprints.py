"""The polygons that frame pixels make on the output: all that an operator needs to know."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .homography import Floats, Shape, apply

# In output pixels. It lets an identity transform keep its border despite rounding.
BORDER_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Footprints:
    """Coordinates here count pixel edges: pixel (row, column) spans [column, column + 1] × [row, row + 1].

    A frame's pixel corners form a lattice. The `mesh`, if any, moves each lattice point anywhere, and the
    frame's matrix then takes it to the output.
    """

    matrices: Floats  # (k, 3, 3)
    frame_shape: Shape
    output_shape: Shape
    mesh: Floats | None = None  # (1 or k, order·h + 1, order·w + 1, 2)
    order: int = 1  # lattice steps along each edge of a pixel

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return len(self.matrices), *self.frame_shape

    def corners(self, index: int) -> tuple[Floats, Floats]:
        """The output x and y of every lattice point of one frame."""
        if self.mesh is None:
            x, y = np.arange(self.frame_shape[1] + 1.0), np.arange(self.frame_shape[0] + 1.0)[:, None]
        else:
            x, y = np.moveaxis(self.mesh[index % len(self.mesh)], -1, 0)
        across, down, depth = (row[0] * x + (row[1] * y + row[2]) for row in self.matrices[index])
        across /= depth
        down /= depth
        return across, down

    def lattice_points(self, frames: NDArray[np.intp], points: NDArray[np.intp]) -> Floats:
        """The output position of lattice points (n, m, 2), each row of them in its own frame."""
        if self.mesh is None:
            return apply(self.matrices[frames], points.astype(np.float64))
        moved = self.mesh[frames[:, None] % len(self.mesh), points[..., 1], points[..., 0]]
        return apply(self.matrices[frames], moved)

    @cached_property
    def valid(self) -> NDArray[np.bool_]:
        """(k, h, w): the pixels with every corner on the output. The rows of the others are empty."""
        valid = np.empty(self.frames_shape, bool)
        (height, width), order = self.output_shape, self.order
        for index, plane in enumerate(valid):
            x, y = self.corners(index)
            inside = (x >= -BORDER_TOLERANCE) & (x <= width + BORDER_TOLERANCE)
            inside &= (y >= -BORDER_TOLERANCE) & (y <= height + BORDER_TOLERANCE)
            rows = np.logical_and.reduce([inside[step::order][: plane.shape[0]] for step in range(order + 1)])
            plane[:] = True
            for step in range(order + 1):
                plane &= rows[:, step::order][:, : plane.shape[1]]
        return valid

    @property
    def typical_size(self) -> float:
        """About how many output pixels one lattice step spans."""
        height, width = self.frame_shape
        frames = np.arange(len(self.matrices))
        middle = np.array([width // 2, height // 2]) + np.array([[0, 0], [1, 0], [0, 1]])
        points = self.lattice_points(frames, np.broadcast_to(middle, (len(frames), 3, 2)))
        return float(np.median(np.linalg.norm(points[:, 1:] - points[:, :1], axis=-1)))

    def subdivided(self) -> "Footprints":
        """The same lattice, with each of its cells as a pixel of its own."""
        height, width = self.frame_shape
        return replace(self, frame_shape=(height * self.order, width * self.order), order=1)


def cell_areas(x: Floats, y: Floats) -> Floats:
    """The area of each cell of a lattice: half the cross product of its diagonals."""
    falling = (x[1:, 1:] - x[:-1, :-1]) * (y[1:, :-1] - y[:-1, 1:])
    rising = (x[1:, :-1] - x[:-1, 1:]) * (y[1:, 1:] - y[:-1, :-1])
    return np.abs(falling - rising) / 2
