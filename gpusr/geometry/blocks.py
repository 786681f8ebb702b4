"""Frames cut into small squares of pixels, which the fast operators treat one at a time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array, module_of, on_device
from ..runtime.fusion import device_kernel
from ..runtime.threads import parallel_map
from .footprints import Footprints
from .homography import Floats


@dataclass(frozen=True)
class Blocks:
    """The blocks that hold a valid pixel, frame by frame. Boxes are (left, top, right, bottom)."""

    side: int
    frames: NDArray[np.intp]  # (n,)
    frame_boxes: NDArray[np.intp]  # (n, 4)
    output_boxes: NDArray[np.intp]  # (n, 4): the output pixels that each block may touch


def block_boxes(
    shape: tuple[int, int, int], side: int, valid: NDArray[np.bool_] | None
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The frames (n,) and boxes (n, 4) of the blocks that hold a valid pixel, or of all."""
    count, height, width = shape
    if valid is None:
        held = np.ones((count, -(-height // side), -(-width // side)), bool)
    else:
        bands = np.stack([valid[:, top : top + side].any(axis=1) for top in range(0, height, side)], 1)
        held = np.logical_or.reduceat(bands, np.arange(0, width, side), axis=2)
    frames, rows, columns = np.nonzero(held)
    low = np.stack([columns, rows], axis=-1) * side
    return frames, np.hstack([low, np.minimum(low + side, [width, height])])


def cut_into_blocks(footprints: Footprints, side: int) -> Blocks:
    frames, frame_boxes = block_boxes(footprints.frames_shape, side, footprints.valid)
    output_boxes = np.empty_like(frame_boxes)
    rigid = replace(footprints, shifts=None)
    least = most = np.zeros((len(frames), 2))
    if footprints.shifts is not None:
        ranges = shift_ranges(footprints.shifts, side)[
            frames, frame_boxes[:, 1] // side, frame_boxes[:, 0] // side
        ]
        least = ranges[:, :2]
        most = ranges[:, 2:]
    for start in range(0, len(frames), 1024):
        some = slice(start, start + 1024)
        points = hull_points(rigid, frames[some], frame_boxes[some], side)[1]
        box = np.hstack(
            [np.floor(points.min(axis=1) + least[some]), np.ceil(points.max(axis=1) + most[some])]
        )
        output_boxes[some] = np.clip(box, 0, footprints.output_shape[::-1] * 2)
    return Blocks(side, frames, frame_boxes, output_boxes)


_RANGES = (
    "raw float32 shifts, int32 side, int32 height, int32 width",
    "float32 extreme",
    """
    int rows = (height + side - 2) / side, columns = (width + side - 2) / side;
    int top = i / 4 / columns % rows * side, left = i / 4 % columns * side;
    ptrdiff_t first = (i / 4 / columns / rows * 2 + i % 2) * (ptrdiff_t)height * width;
    float sign = i % 4 < 2 ? -1 : 1, most = -1e30f;
    for (int y = top; y < min(top + side + 1, height); y++)
        for (int x = left; x < min(left + side + 1, width); x++)
            most = max(most, sign * shifts[first + (ptrdiff_t)y * width + x]);
    extreme = sign * most;
    """,
)


def shift_ranges(shifts: Array, side: int) -> Array:
    """(k, rows, columns, 4): the least x and y and the greatest, over each block and its far sides."""
    blocks = [-(-(size - 1) // side) for size in shifts.shape[2:]]
    ranges = module_of(shifts).empty((len(shifts), *blocks, 4), np.float32)
    if on_device(shifts):
        return device_kernel(*_RANGES)(shifts, side, *shifts.shape[2:], ranges)

    def measure(index: int) -> None:
        for first, extreme in ((0, np.minimum), (2, np.maximum)):
            planes = shifts[index]
            for count in blocks:  # down the rows, which is the quick way, and then down what were the columns
                whole = planes[:, : (count - 1) * side].reshape(2, count - 1, side, planes.shape[2])
                bands = extreme(extreme.reduce(whole, axis=2), planes[:, side::side][:, : count - 1])
                last = extreme.reduce(planes[:, (count - 1) * side :], axis=1, keepdims=True)
                planes = np.concatenate([bands, last], axis=1).swapaxes(1, 2).copy()
            ranges[index, ..., first : first + 2] = np.moveaxis(planes, 0, -1)

    parallel_map(measure, range(len(shifts)))
    return ranges


def hull_points(
    footprints: Footprints, frames: NDArray[np.intp], boxes: NDArray[np.intp], side: int
) -> tuple[NDArray[np.intp], Floats]:
    """Lattice points (n, m, 2), row by row, whose convex hull holds each block; and where they land."""
    steps = np.array([0, side]) if footprints.projective else np.arange(side + 1)
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    lattice = np.minimum(boxes[:, None, :2] + offsets, boxes[:, None, 2:])
    return lattice, footprints.lattice_points(frames, lattice)
