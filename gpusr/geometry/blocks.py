"""Frames cut into small squares of pixels, which the fast operators treat one at a time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .footprints import Footprints
from .homography import Floats


@dataclass(frozen=True)
class Blocks:
    """The blocks that hold a valid pixel, frame by frame. Boxes are (left, top, right, bottom)."""

    side: int
    frames: NDArray[np.intp]  # (n,)
    frame_boxes: NDArray[np.intp]  # (n, 4)
    output_boxes: NDArray[np.intp]  # (n, 4): the output pixels that each block may touch


def cut_into_blocks(footprints: Footprints, side: int) -> Blocks:
    height, width = footprints.frame_shape
    bands = np.stack([footprints.valid[:, top : top + side].any(axis=1) for top in range(0, height, side)], 1)
    frames, rows, columns = np.nonzero(np.logical_or.reduceat(bands, np.arange(0, width, side), axis=2))
    low = np.stack([columns, rows], axis=-1) * side
    frame_boxes = np.hstack([low, np.minimum(low + side, [width, height])])
    output_boxes, rigid = np.empty_like(frame_boxes), replace(footprints, shifts=None)
    least, most = (
        _extreme_shifts(footprints, side, each)[frames, rows, columns] for each in (np.minimum, np.maximum)
    )
    for start in range(0, len(frames), 1024):
        some = slice(start, start + 1024)
        points = hull_points(rigid, frames[some], frame_boxes[some], side)[1]
        box = np.hstack(
            [np.floor(points.min(axis=1) + least[some]), np.ceil(points.max(axis=1) + most[some])]
        )
        output_boxes[some] = np.clip(box, 0, footprints.output_shape[::-1] * 2)
    return Blocks(side, frames, frame_boxes, output_boxes)


def _extreme_shifts(footprints: Footprints, side: int, extreme: np.ufunc) -> Floats:
    """(k, rows, columns, 2): over each block's lattice points, those on its far sides too."""
    count, height, width = footprints.frames_shape
    if footprints.shifts is None:
        return np.zeros((count, -(-height // side), -(-width // side), 2))
    shifts = footprints.shifts
    for _ in range(2):  # down the rows, which is the quick way, and then down what were the columns
        bands = [
            extreme.reduce(shifts[:, :, top : top + side + 1], axis=2)
            for top in range(0, shifts.shape[2] - 1, side)
        ]
        shifts = np.stack(bands, axis=-1)
    return np.moveaxis(shifts, 1, -1)


def hull_points(
    footprints: Footprints, frames: NDArray[np.intp], boxes: NDArray[np.intp], side: int
) -> tuple[NDArray[np.intp], Floats]:
    """Lattice points (n, m, 2), row by row, whose convex hull holds each block; and where they land."""
    steps = np.array([0, side]) if footprints.projective else np.arange(side + 1)
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    lattice = np.minimum(boxes[:, None, :2] + offsets, boxes[:, None, 2:])
    return lattice, footprints.lattice_points(frames, lattice)
