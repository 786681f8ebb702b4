"""A lens's lattice as shaders/geometry.glsl reads it, and an affine guess for each block of it."""

import numpy as np

from ...geometry.footprints import Footprints
from ...geometry.homography import Floats, apply
from ...runtime.arrays import HostArray
from ...runtime.compiled import strict_kernel
from ...runtime.threads import parallel_map

# So many of a coordinate's 32 bits lie behind the point. The rest wraps around.
FRACTION_BITS = 20
# In output pixels. Only the corners of empty rows lie so far off.
FARTHEST = 1e6


def fitted_blocks(
    footprints: Footprints, frames: HostArray, boxes: HostArray
) -> tuple[HostArray, Floats, Floats]:
    """The lattice in fixed point; each block's guess (n, 3, 3); and the range (n, 4) of what that misses."""
    matrices, mesh, _ = footprints.as_arrays()
    x = boxes[:, [0, 2, 0, 2]]
    y = boxes[:, [1, 1, 3, 3]]
    corners = np.nan_to_num(apply(matrices[frames], mesh[frames[:, None] % len(mesh), y, x]))
    first, right, below, last = corners.clip(-FARTHEST, FARTHEST).swapaxes(0, 1)
    guesses = np.zeros((len(frames), 3, 3)) + np.eye(3)
    sizes = 2 * (boxes[:, 2:] - boxes[:, :2])
    slopes = np.stack([right - first + last - below, below - first + last - right], axis=-1) / sizes[:, None]
    is_regular = np.abs(np.linalg.det(slopes)) > 1e-6  # Any guess will do for a block that is folded flat.
    guesses[is_regular, :2, :2] = slopes[is_regular]
    guesses[:, :2, 2] = first - (guesses[:, :2, :2] * boxes[:, None, :2]).sum(axis=-1)
    lattice = np.zeros((len(matrices), *mesh.shape[1:]), np.uint32)
    ranges = np.empty((len(frames), 4))

    def place(index: int) -> None:
        own = slice(*np.searchsorted(frames, [index, index + 1]))
        _place(
            boxes[own], guesses[own], matrices[index], mesh[index % len(mesh)], lattice[index], ranges[own]
        )

    parallel_map(place, range(len(matrices)))
    return lattice, guesses, ranges


@strict_kernel
def _place(
    boxes: HostArray,
    guesses: HostArray,
    matrix: HostArray,
    mesh: HostArray,
    lattice: HostArray,
    ranges: HostArray,
) -> None:
    for block in range(len(boxes)):
        for axis in range(2):
            low = high = 0.0
            across = guesses[block, axis, 0]
            down = guesses[block, axis, 1]
            start = guesses[block, axis, 2]
            for row in range(boxes[block, 1], boxes[block, 3] + 1):
                for column in range(boxes[block, 0], boxes[block, 2] + 1):
                    x = mesh[row, column, 0]
                    y = mesh[row, column, 1]
                    depth = matrix[2, 0] * x + (matrix[2, 1] * y + matrix[2, 2])
                    place = (matrix[axis, 0] * x + (matrix[axis, 1] * y + matrix[axis, 2])) / depth
                    if abs(place) < FARTHEST:
                        lattice[row, column, axis] = np.int64(np.rint(place * 2**FRACTION_BITS)) & 0xFFFFFFFF
                        miss = place - (across * column + down * row + start)
                        low = min(low, miss)
                        high = max(high, miss)
            ranges[block, axis] = low
            ranges[block, axis + 2] = high
