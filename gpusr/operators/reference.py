"""Algorithm 1 of the paper, to the letter. As the yardstick, it shares no overlap code with the others."""

import math

import numpy as np
from scipy import sparse

from ..geometry.footprints import Footprints
from ..runtime.arrays import HostArray
from ..runtime.compiled import strict_kernel
from .stored import StoredProjector


def reference_projector(footprints: Footprints) -> StoredProjector:
    height, width = footprints.output_shape
    parts = []
    for index, valid in enumerate(footprints.valid):
        weights, columns, starts = _rows(*footprints.corners(index), footprints.order, valid, height, width)
        if max(len(weights), height * width) < 2**31:
            columns = columns.astype(np.int32)
            starts = starts.astype(np.int32)
        parts.append(sparse.csr_array((weights, columns, starts), shape=(valid.size, height * width)))
    return StoredProjector(footprints, sparse.vstack(parts, format="csr"))


@strict_kernel
def _rows(
    corner_x: HostArray, corner_y: HostArray, order: int, valid: HostArray, height: int, width: int
) -> tuple[HostArray, HostArray, HostArray]:
    """One frame's part of A, in compressed-row form."""
    weights = np.empty(4 * valid.size)
    columns = np.empty(4 * valid.size, np.int64)
    starts = np.zeros(valid.size + 1, np.int64)
    x = np.empty(4 * order)
    y = np.empty(4 * order)
    clipped = np.empty((16 * order, 2))
    count = 0
    for pixel in range(valid.size):
        row, column = divmod(pixel, valid.shape[1])
        if valid[row, column]:
            _trace_pixel(corner_x, row * order, column * order, order, x)
            _trace_pixel(corner_y, row * order, column * order, order, y)
            for top in range(max(math.floor(y.min()), 0), min(math.ceil(y.max()), height)):
                for left in range(max(math.floor(x.min()), 0), min(math.ceil(x.max()), width)):
                    area = _shoelace(clipped, _liang_barsky(x, y, left, top, clipped))
                    if area > 1e-14:  # less is rounding, along an edge that only touches
                        if count == len(weights):
                            weights = np.concatenate((weights, weights))
                            columns = np.concatenate((columns, columns))
                        weights[count] = area
                        columns[count] = top * width + left
                        count += 1
            weights[starts[pixel] : count] /= weights[starts[pixel] : count].sum()
        starts[pixel + 1] = count
    return weights[:count].copy(), columns[:count].copy(), starts


@strict_kernel
def _trace_pixel(lattice: HostArray, top: int, left: int, order: int, out: HostArray) -> None:
    for step in range(order):
        out[step] = lattice[top, left + step]
        out[order + step] = lattice[top + step, left + order]
        out[2 * order + step] = lattice[top + order, left + order - step]
        out[3 * order + step] = lattice[top + order - step, left]


@strict_kernel
def _liang_barsky(x: HostArray, y: HostArray, left: int, top: int, out: HostArray) -> int:
    """Clip a polygon to one output pixel. Writes its vertices, relative to that pixel, and counts them."""
    count = 0
    for start in range(len(x)):
        end = (start + 1) % len(x)
        start_x = x[start] - left
        start_y = y[start] - top
        run = x[end] - x[start]
        rise = y[end] - y[start]
        near_x, enter_x, leave_x = _slab(start_x, run)
        near_y, enter_y, leave_y = _slab(start_y, rise)
        enter = max(enter_x, enter_y)
        leave = min(leave_x, leave_y)
        if min(enter_x, enter_y) > 1:
            continue
        if min(enter_x, enter_y) > 0:  # it leaves a corner region, and the outline turns there
            out[count, 0] = near_x
            out[count, 1] = near_y
            count += 1
        if leave < enter:  # it misses the pixel, by way of another corner region
            if 0 < enter <= 1:
                out[count, 0] = 1 - near_x if enter_x < enter_y else near_x
                out[count, 1] = near_y if enter_x < enter_y else 1 - near_y
                count += 1
        elif leave > 0 and enter <= 1:
            for along in (max(enter, 0.0), min(leave, 1.0)):
                out[count, 0] = start_x + along * run
                out[count, 1] = start_y + along * rise
                count += 1
    return count


@strict_kernel
def _slab(start: float, change: float) -> tuple[float, float, float]:
    """The side of [0, 1] that a line meets first, and the parameters at which it enters and leaves."""
    if change == 0:
        if 0 <= start <= 1:
            return 0.0, -math.inf, math.inf
        return (0.0 if start > 1 else 1.0), -math.inf, -math.inf
    near = 0.0 if change > 0 else 1.0
    return near, (near - start) / change, (1 - near - start) / change


@strict_kernel
def _shoelace(vertices: HostArray, count: int) -> float:
    twice = 0.0
    for start in range(count):
        end = (start + 1) % count
        twice += vertices[start, 0] * vertices[end, 1] - vertices[end, 0] * vertices[start, 1]
    return abs(twice) / 2
