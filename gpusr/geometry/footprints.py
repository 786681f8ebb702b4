"""The polygons that frame pixels make on the output: all that an operator needs to know."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import HostArray
from ..runtime.compiled import strict_kernel
from ..runtime.threads import parallel_map
from .homography import Floats, Shape, apply

# In output pixels. It lets an identity transform keep its border despite rounding.
BORDER_TOLERANCE = 1e-6
# As a share of an edge's length: local motion may move its ends so far against each other. Below a half, a
# square stays convex and keeps its orientation; beyond, the pixel is torn or folded.
LARGEST_STRAIN = 0.4
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Footprints:
    """Coordinates here count pixel edges: pixel (row, column) spans [column, column + 1] × [row, row + 1].

    A frame's pixel corners form a lattice. The `mesh`, if any, moves each lattice point anywhere, and the
    frame's matrix then takes it to the output. There, local motion `shifts` it once more.
    """

    matrices: Floats  # (k, 3, 3)
    frame_shape: Shape
    output_shape: Shape
    mesh: Floats | None = None  # (1 or k, order·h + 1, order·w + 1, 2)
    order: int = 1  # lattice steps along each edge of a pixel
    shifts: NDArray[np.float32] | None = None  # (k, 2, order·h + 1, order·w + 1): along x and y

    @property
    def projective(self) -> bool:
        """Whether the matrices alone place the pixels."""
        return self.mesh is None and self.shifts is None

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return len(self.matrices), *self.frame_shape

    def corners(self, index: int) -> tuple[Floats, Floats]:
        """The output x and y of every lattice point of one frame."""
        if self.mesh is None:
            x = np.arange(self.frame_shape[1] + 1.0)
            y = np.arange(self.frame_shape[0] + 1.0)[:, None]
        else:
            x, y = np.moveaxis(self.mesh[index % len(self.mesh)], -1, 0)
        across, down, depth = (row[0] * x + (row[1] * y + row[2]) for row in self.matrices[index])
        across /= depth
        down /= depth
        if self.shifts is not None:
            across += self.shifts[index, 0]
            down += self.shifts[index, 1]
        return across, down

    def lattice_points(self, frames: NDArray[np.intp], points: NDArray[np.intp]) -> Floats:
        """The output position of lattice points (n, m, 2), each row of them in its own frame."""
        x = points[..., 0]
        y = points[..., 1]
        frame = frames[:, None]
        moved = points.astype(np.float64) if self.mesh is None else self.mesh[frame % len(self.mesh), y, x]
        landed = apply(self.matrices[frames], moved)
        return landed if self.shifts is None else landed + self.shifts[frame, :, y, x]

    @cached_property
    def valid(self) -> NDArray[np.bool_]:
        """(k, h, w): the pixels that are whole, with every corner on the output. The other rows are empty."""
        valid = np.ones(self.frames_shape, bool)
        matrices, mesh, shifts = self.as_arrays()
        parallel_map(
            lambda index: _strike_out(
                valid[index], index, matrices, mesh, shifts, self.order, *self.output_shape
            ),
            range(len(valid)),
        )
        return valid

    def derived(self, measure: Callable[..., Outcome], *arguments: Hashable) -> Outcome:
        """measure(self, *arguments), which is kept, so that it can be done ahead of its use."""
        kept: dict[Hashable, Outcome] = vars(self).setdefault("_derived", {})
        if (measure, arguments) not in kept:
            kept[measure, arguments] = measure(self, *arguments)
        return kept[measure, arguments]

    def as_arrays(self) -> tuple[HostArray, HostArray, HostArray]:
        """The matrices, mesh and shifts for a compiled kernel, which takes an empty array for None."""
        return (
            np.ascontiguousarray(self.matrices),
            np.empty((0, 0, 0, 2)) if self.mesh is None else self.mesh,
            np.empty((0, 0, 0, 0), np.float32) if self.shifts is None else np.ascontiguousarray(self.shifts),
        )

    @property
    def typical_size(self) -> float:
        """About how many output pixels one lattice step spans."""
        height, width = self.frame_shape
        frames = np.arange(len(self.matrices))
        middle = np.array([width // 2, height // 2]) + np.array([[0, 0], [1, 0], [0, 1]])
        points = replace(self, shifts=None).lattice_points(
            frames, np.broadcast_to(middle, (len(frames), 3, 2))
        )
        return float(np.median(np.linalg.norm(points[:, 1:] - points[:, :1], axis=-1)))

    def of_frames(self, some: range) -> "Footprints":
        own = slice(some.start, some.stop)
        alone = replace(
            self,
            matrices=self.matrices[own],
            mesh=self.mesh if self.mesh is None or len(self.mesh) == 1 else self.mesh[own],
            shifts=None if self.shifts is None else self.shifts[own],
        )
        vars(alone)["valid"] = self.valid[own]
        return alone

    def only(self, pixels: NDArray[np.bool_]) -> "Footprints":
        """The same, with the rows of all other pixels empty."""
        fewer = replace(self)
        vars(fewer)["valid"] = self.valid & pixels
        return fewer

    def subdivided(self) -> "Footprints":
        """The same lattice, with each of its cells as a pixel of its own."""
        height, width = self.frame_shape
        return replace(self, frame_shape=(height * self.order, width * self.order), order=1)


def cell_areas(x: Floats, y: Floats) -> Floats:
    """The area of each cell of a lattice: half the cross product of its diagonals."""
    falling = (x[1:, 1:] - x[:-1, :-1]) * (y[1:, :-1] - y[:-1, 1:])
    rising = (x[1:, :-1] - x[:-1, 1:]) * (y[1:, 1:] - y[:-1, :-1])
    return np.abs(falling - rising) / 2


@strict_kernel
def _strike_out(
    valid: HostArray,
    index: int,
    matrices: HostArray,
    mesh: HostArray,
    shifts: HostArray,
    order: int,
    height: int,
    width: int,
) -> None:
    """Clear one frame's pixels that have a lattice point off the output, or a strained edge."""
    xx, xy, x1 = matrices[index, 0]
    yx, yy, y1 = matrices[index, 1]
    wx, wy, w1 = matrices[index, 2]
    count = order * valid.shape[1] + 1
    x = np.zeros((2, count))
    y = np.zeros((2, count))
    u = np.zeros((2, count))
    v = np.zeros((2, count))
    off = np.zeros((2, count), np.bool_)
    torn = np.zeros((2, count), np.bool_)
    bad = np.zeros(count, np.bool_)
    for row in range(order * valid.shape[0] + 1):
        here = row % 2
        above = 1 - row % 2
        for point in range(count):
            across = float(point)
            down = float(row)
            if len(mesh):
                across, down = mesh[index % len(mesh), row, point]
            depth = wx * across + (wy * down + w1)
            x[here, point] = (xx * across + (xy * down + x1)) / depth
            y[here, point] = (yx * across + (yy * down + y1)) / depth
        if len(shifts):
            for point in range(count):
                u[here, point] = shifts[index, 0, row, point]
                v[here, point] = shifts[index, 1, row, point]
        for point in range(count):
            across = x[here, point] + u[here, point]
            down = y[here, point] + v[here, point]
            off[here, point] = not (
                (across >= -BORDER_TOLERANCE)
                & (across <= width + BORDER_TOLERANCE)
                & (down >= -BORDER_TOLERANCE)
                & (down <= height + BORDER_TOLERANCE)
            )
        for point in range(count):
            bad[point] = off[0, point] | off[1, point]
        if len(shifts):
            for point in range(count):
                length = (x[0, point] - x[1, point]) ** 2 + (y[0, point] - y[1, point]) ** 2
                change = (u[0, point] - u[1, point]) ** 2 + (v[0, point] - v[1, point]) ** 2
                bad[point] |= change > LARGEST_STRAIN**2 * length
            for point in range(count - 1):
                length = (x[here, point] - x[here, point + 1]) ** 2 + (
                    y[here, point] - y[here, point + 1]
                ) ** 2
                change = (u[here, point] - u[here, point + 1]) ** 2 + (
                    v[here, point] - v[here, point + 1]
                ) ** 2
                torn[here, point] = change > LARGEST_STRAIN**2 * length
        if row:
            pixels = valid[(row - 1) // order]
            for point in range(count - 1):
                if bad[point] | bad[point + 1] | torn[here, point] | torn[above, point]:
                    pixels[point // order] = False
