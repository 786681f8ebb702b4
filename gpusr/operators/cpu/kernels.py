"""Exact pixel integrals by Green's theorem, and their transposes.

The integral of the image over a polygon is a sum over its edges of ∫ F dy, where F is the running sum along
a row. Three tables make that integral a difference between the edge's two ends:

    AREA     the summed-area table
    ROWS     the image, integrated twice along each row
    COLUMNS  the image, integrated twice down each column

    a flat edge:   slope · (ΔROWS − jumps)                 slope = dy/dx
    a steep edge:  ΔAREA − slope · (ΔCOLUMNS − jumps)      slope = dx/dy

A jump occurs where a flat edge enters another row, or a steep one another column. Pixels share corners and
edges, so each costs one table look-up and the odd jump, at any zoom. Tables cover one small window of the
output: they stay in the cache, and float64 keeps their differences exact.

The sweep and its parts live in this one file, because Numba's disk cache does not notice a change in another.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy import uint64

from ...runtime.arrays import HostArray
from ...runtime.compiled import kernel, part
from ...runtime.lanes import Lanes, in_lanes, of_lane, with_lane

PROJECT = 1
BACK_PROJECT = 2
NORMAL = 3
# A table interleaves the three at each lattice point. Unsigned indices spare Numba its test for negatives.
AREA = uint64(0)
ROWS = uint64(1)
COLUMNS = uint64(2)
ENTRY = uint64(3)
ONE = uint64(1)
LARGEST_SIDE = 32
POINTS = (LARGEST_SIDE + 2) ** 2

# A block's lattice is numbered row by row. Edges RIGHT + e and DOWN + e run from point e.
# Those that are missing before and between them count as 0.
RIGHT = uint64(1)
DOWN = uint64(POINTS)
# As fields of one record the arrays lie at known distances, which lets LLVM vectorise the loops over them.
WORKSPACE = np.dtype(
    [
        *((name, np.float64, POINTS) for name in ("column", "row", "x", "y", "cell_x", "cell_y", "scale")),
        *((name, np.float64, POINTS) for name in ("shift_x", "shift_y")),
        *((name, np.float64, 4 * POINTS) for name in ("area", "rows", "columns")),  # in lanes
        *((name, np.float64, 8 * POINTS) for name in ("edge", "value")),  # likewise
        ("slope", np.float64, 2 * POINTS),
        ("entry", np.uint32, POINTS),
        ("jumping", np.uint32, 2 * POINTS),
        *((name, np.uint8, 2 * POINTS) for name in ("steep", "jumps", "real")),
    ],
    align=True,
)
Workspace: TypeAlias = Any  # one WORKSPACE record
Index: TypeAlias = Any  # a uint64


@kernel
def sweep(
    mode: int,
    tiles: HostArray,
    blocks: HostArray,
    side: int,
    matrices: HostArray,
    mesh: HostArray,
    shifts: HostArray,
    valid: HostArray,
    image: HostArray,
    frames: HostArray,
    sites: HostArray,
    slabs: HostArray,
    tables: HostArray,
    workspaces: HostArray,
    lanes: Lanes,
) -> None:
    """Apply A, Aᵀ or Aᵀ W A to some tiles. `frames` is written, read, or holds W.

    A tile is (left, top, width, height, first block, end block, slab offset), and a block is (frame, left,
    top). Each tile writes Aᵀ to a slab of its own, so threads never share a destination. Channels go through
    in groups, one to a lane. For A or Aᵀ on a mosaic, `sites` (2, 2) has the channel that each site sees.
    """
    work = workspaces[0]
    channels = len(slabs)
    stride = uint64(side + 1)
    sums = tables[0]
    deposits = tables[1]
    _number_lattice(work, side)
    for tile in tiles:
        left, top, width, height, first, end, offset = tile
        pitch = ENTRY * uint64(width + 1)
        for group, channel in enumerate(range(0, channels, len(lanes))):
            if mode & PROJECT:
                _integrate(
                    image[channel : channel + len(lanes)], left, top, width, height, sums[group], lanes
                )
            if mode & BACK_PROJECT:
                deposits[group, : 3 * (width + 1) * (height + 1) * len(lanes)] = 0
        for block in range(first, end):
            frame = blocks[block, 0]
            column = blocks[block, 1]
            row = blocks[block, 2]
            if mode != PROJECT and _is_blank(frames, frame, column, row, side):
                continue
            _load_lattice(work, stride, mesh, frame, column, row, valid.shape[2], valid.shape[1])
            if len(shifts):
                _load_shifts(work, side, shifts, frame, column, row)
            _place_corners(work, stride, matrices[frame], left, top, width, height)
            jumping = _measure_edges(work, stride)
            for group, channel in enumerate(range(0, channels, len(lanes))):
                if mode & PROJECT:
                    _sample_corners(work, stride, sums[group], pitch, lanes)
                    _sum_edges(work, stride, lanes)
                    _follow_jumps(work, stride, jumping, sums[group], pitch, width, height, False, lanes)
                    _sum_pixels(work, stride, lanes)
                planes = frames if len(frames) == 1 else frames[channel : channel + len(lanes)]
                _exchange(mode, work, side, planes, sites, frame, valid[frame], column, row, lanes)
                if mode & BACK_PROJECT:
                    _spread_pixels(work, stride, lanes)
                    _follow_jumps(work, stride, jumping, deposits[group], pitch, width, height, True, lanes)
                    _spread_edges(work, stride, lanes)
                    _deposit_corners(work, stride, deposits[group], pitch, lanes)
        if mode & BACK_PROJECT:
            for group, channel in enumerate(range(0, channels, len(lanes))):
                own = slabs[channel : channel + len(lanes)]
                _integrate_transposed(deposits[group], width, height, own, offset, lanes)


@kernel
def merge(tiles: HostArray, slabs: HostArray, first_row: int, end_row: int, image: HostArray) -> None:
    """Set some rows of the image to the sum of the slabs, in an order that no thread count changes."""
    for channel in range(len(image)):
        image[channel, first_row:end_row] = 0
        for tile in tiles:
            left, top, width, height, _, _, offset = tile
            for row in range(max(top, first_row), min(top + height, end_row)):
                source = slabs[channel, offset + (row - top) * width :]
                target = image[channel, row, left:]
                for column in range(width):
                    target[column] += source[column]


@part
def _integrate(
    planes: HostArray, left: int, top: int, width: int, height: int, numbers: HostArray, lanes: Lanes
) -> None:
    table = in_lanes(numbers, lanes)
    pitch = ENTRY * uint64(width + 1)
    last = len(planes) - 1
    numbers[: pitch * len(lanes)] = 0
    for row in range(height):
        here = uint64(row) * pitch
        once = twice = above_left = 0.0
        table[here + pitch + AREA] = 0.0
        for x in range(uint64(left), uint64(left + width)):
            value = above = table[here + ENTRY + AREA]
            for lane in range(len(lanes)):
                value = with_lane(value, lane, planes[uint64(min(lane, last)), uint64(top + row), x])
            table[here + ROWS] = twice
            table[here + pitch + COLUMNS] = table[here + COLUMNS] + (above - above_left + 0.5 * value)
            twice += once + 0.5 * value
            once += value
            table[here + pitch + ENTRY + AREA] = above + once
            above_left = above
            here += ENTRY


@part
def _integrate_transposed(
    numbers: HostArray, width: int, height: int, slabs: HostArray, offset: int, lanes: Lanes
) -> None:
    table = in_lanes(numbers, lanes)
    pitch = ENTRY * uint64(width + 1)
    last = len(slabs) - 1
    for row in range(height - 1, -1, -1):
        here = uint64(row) * pitch + ENTRY * uint64(width)
        pixel = uint64(offset + (row + 1) * width)
        once = twice = 0.0
        for _ in range(width):
            here -= ENTRY
            pixel -= ONE
            below = table[here + pitch + ENTRY + AREA]
            downward = table[here + pitch + COLUMNS]
            value = once + below + 0.5 * (twice + downward)
            for lane in range(len(lanes)):
                slabs[uint64(min(lane, last)), pixel] = of_lane(value, lane)
            once += below + twice
            twice += table[here + ROWS]
            table[here + COLUMNS] += downward
            table[here + ENTRY + AREA] += below + downward
            table[here + AREA] -= downward


@part
def _is_blank(frames: HostArray, frame: int, left: int, top: int, side: int) -> bool:
    """Masked and left-out blocks add nothing."""
    for channel in range(len(frames)):
        for row in range(top, min(top + side, frames.shape[2])):
            for column in range(left, min(left + side, frames.shape[3])):
                if frames[channel, frame, row, column]:
                    return False
    return True


@part
def _number_lattice(work: Workspace, side: int) -> None:
    for point in range(uint64((side + 1) ** 2)):
        row, column = divmod(int(point), side + 1)
        work.column[point] = column
        work.row[point] = row
        work.real[RIGHT + point] = column < side
        work.real[DOWN + point] = row < side


@part
def _load_lattice(
    work: Workspace, stride: Index, mesh: HostArray, frame: int, left: int, top: int, width: int, height: int
) -> None:
    for point in range(stride * stride):
        work.x[point] = min(left + work.column[point], float(width))
        work.y[point] = min(top + work.row[point], float(height))
    if len(mesh):
        plane = mesh[frame % len(mesh)]
        for point in range(stride * stride):
            column = uint64(work.x[point])
            row = uint64(work.y[point])
            work.x[point] = plane[row, column, 0]
            work.y[point] = plane[row, column, 1]


@part
def _load_shifts(work: Workspace, side: int, shifts: HostArray, frame: int, left: int, top: int) -> None:
    count = min(side + 1, shifts.shape[3] - left)
    for row in range(side + 1):
        y = uint64(min(top + row, shifts.shape[2] - 1))
        first = uint64(row * (side + 1))
        for column in range(uint64(count)):
            work.shift_x[first + column] = shifts[frame, 0, y, uint64(left) + column]
            work.shift_y[first + column] = shifts[frame, 1, y, uint64(left) + column]
        for column in range(count, side + 1):
            work.shift_x[first + uint64(column)] = work.shift_x[first + uint64(count - 1)]
            work.shift_y[first + uint64(column)] = work.shift_y[first + uint64(count - 1)]


@part
def _place_corners(
    work: Workspace, stride: Index, matrix: HostArray, left: int, top: int, width: int, height: int
) -> None:
    xx, xy, x1 = matrix[0]
    yx, yy, y1 = matrix[1]
    wx, wy, w1 = matrix[2]
    for point in range(stride * stride):
        column = work.x[point]
        row = work.y[point]
        inverse = 1 / (wx * column + wy * row + w1)
        # Clamping moves only the corners of invalid pixels, and keeps their look-ups in the table.
        x = min(max((xx * column + xy * row + x1) * inverse - left + work.shift_x[point], 0.0), float(width))
        y = min(max((yx * column + yy * row + y1) * inverse - top + work.shift_y[point], 0.0), float(height))
        cell_x = min(np.floor(x), width - 1.0)
        cell_y = min(np.floor(y), height - 1.0)
        work.x[point] = x
        work.y[point] = y
        work.cell_x[point] = cell_x
        work.cell_y[point] = cell_y
        work.entry[point] = np.int32(3 * (cell_y * (width + 1.0) + cell_x))


@part
def _measure_edges(work: Workspace, stride: Index) -> Index:
    """Find each edge's slope and each pixel's 1/area, list the edges that jump, and count them."""
    points = stride * stride
    jumping: Index = uint64(0)
    for first, step in ((RIGHT, ONE), (DOWN, stride)):
        for start in range(points):
            end = start + step
            edge = first + start
            run = work.x[end] - work.x[start]
            rise = work.y[end] - work.y[start]
            steep = abs(rise) > abs(run)
            major, minor = (rise, run) if steep else (run, rise)
            work.steep[edge] = steep
            work.slope[edge] = minor / (major if abs(major) > 1e-30 else 1.0)
            other_column = work.cell_x[end] != work.cell_x[start]
            other_row = work.cell_y[end] != work.cell_y[start]
            work.jumps[edge] = work.real[edge] & (other_column if steep else other_row)
        for listed in range(first, first + points):
            work.jumping[jumping] = listed
            jumping += uint64(work.jumps[listed])
    for point in range(points - stride):
        right = point + ONE
        below = point + stride
        beyond = point + stride + ONE
        twice_area = np.float32(
            (work.x[beyond] - work.x[point]) * (work.y[below] - work.y[right])
            - (work.x[below] - work.x[right]) * (work.y[beyond] - work.y[point])
        )
        work.scale[point] = np.float32(2) / (twice_area if abs(twice_area) > 1e-20 else np.float32(1))
    return jumping


@part
def _sample_corners(work: Workspace, stride: Index, numbers: HostArray, pitch: Index, lanes: Lanes) -> None:
    table = in_lanes(numbers, lanes)
    areas = in_lanes(work.area, lanes)
    row_sums = in_lanes(work.rows, lanes)
    column_sums = in_lanes(work.columns, lanes)
    for point in range(stride * stride):
        here = uint64(work.entry[point])
        across = work.x[point] - work.cell_x[point]
        down = work.y[point] - work.cell_y[point]
        area = table[here + AREA]
        below = table[here + pitch + AREA]
        row_sum = below - area
        column_sum = table[here + ENTRY + AREA] - area
        value = table[here + pitch + ENTRY + AREA] - below - column_sum
        areas[point] = area + column_sum * across + (row_sum + value * across) * down
        row_sums[point] = table[here + ROWS] + (row_sum + 0.5 * value * across) * across
        column_sums[point] = table[here + COLUMNS] + (column_sum + 0.5 * value * down) * down


@part
def _deposit_corners(work: Workspace, stride: Index, numbers: HostArray, pitch: Index, lanes: Lanes) -> None:
    table = in_lanes(numbers, lanes)
    areas = in_lanes(work.area, lanes)
    row_sums = in_lanes(work.rows, lanes)
    column_sums = in_lanes(work.columns, lanes)
    for point in range(stride * stride):
        here = uint64(work.entry[point])
        across = work.x[point] - work.cell_x[point]
        down = work.y[point] - work.cell_y[point]
        area = areas[point]
        rows = row_sums[point]
        columns = column_sums[point]
        row_sum = area * down + rows * across
        column_sum = area * across + columns * down
        value = 0.5 * (row_sum * across + column_sum * down)
        table[here + AREA] += area - row_sum - column_sum + value
        table[here + ROWS] += rows
        table[here + COLUMNS] += columns
        table[here + ENTRY + AREA] += column_sum - value
        table[here + pitch + AREA] += row_sum - value
        table[here + pitch + ENTRY + AREA] += value


@part
def _sum_edges(work: Workspace, stride: Index, lanes: Lanes) -> None:
    areas = in_lanes(work.area, lanes)
    edges = in_lanes(work.edge, lanes)
    row_sums = in_lanes(work.rows, lanes)
    column_sums = in_lanes(work.columns, lanes)
    for start in range(stride * stride):
        area = areas[start]
        rows = row_sums[start]
        columns = column_sums[start]
        for edge, end in ((RIGHT + start, start + ONE), (DOWN + start, start + stride)):
            slope = work.slope[edge]
            if work.steep[edge]:
                edges[edge] = areas[end] - area - slope * (column_sums[end] - columns)
            else:
                edges[edge] = slope * (row_sums[end] - rows)


@part
def _spread_edges(work: Workspace, stride: Index, lanes: Lanes) -> None:
    areas = in_lanes(work.area, lanes)
    edges = in_lanes(work.edge, lanes)
    row_sums = in_lanes(work.rows, lanes)
    column_sums = in_lanes(work.columns, lanes)
    for corner in range(stride * stride):
        right = RIGHT + corner
        down = DOWN + corner
        area = rows = columns = 0.0
        for edge, sign in ((right, -1.0), (right - ONE, 1.0), (down, -1.0), (down - stride, 1.0)):
            steep = sign * work.steep[edge]
            slope = work.slope[edge]
            amount = edges[edge]
            area += steep * amount
            columns -= steep * slope * amount
            rows += (sign - steep) * slope * amount
        areas[corner] = area
        row_sums[corner] = rows
        column_sums[corner] = columns


@part
def _follow_jumps(
    work: Workspace,
    stride: Index,
    jumping: Index,
    numbers: HostArray,
    pitch: Index,
    width: int,
    height: int,
    transposed: bool,
    lanes: Lanes,
) -> None:
    """Correct the edges that cross grid lines sideways, or deposit that correction."""
    table = in_lanes(numbers, lanes)
    edges = in_lanes(work.edge, lanes)
    for item in range(jumping):
        edge = uint64(work.jumping[item])
        start = edge - (RIGHT if edge < DOWN else DOWN)
        end = start + (ONE if edge < DOWN else stride)
        slope = work.slope[edge]
        if work.steep[edge]:
            major = work.y[start]
            minor = work.x[start]
            first = work.cell_x[start]
            last = work.cell_x[end]
            along = pitch
            sideways = ENTRY
            twice = COLUMNS
            length = height
            factor = slope
        else:
            major = work.x[start]
            minor = work.y[start]
            first = work.cell_y[start]
            last = work.cell_y[end]
            along = ENTRY
            sideways = pitch
            twice = ROWS
            length = width
            factor = -slope
        factor *= math.copysign(1.0, last - first)
        for line in range(int(min(first, last)) + 1, int(max(first, last)) + 1):
            position = min(max(major + (line - minor) / slope, 0.0), float(length))
            cell = min(int(position), length - 1)
            far = 0.5 * (position - cell) ** 2
            near = position - cell - far
            here = uint64(cell) * along + uint64(line) * sideways
            if transposed:
                amount = factor * edges[edge]
                table[here + twice] += amount
                table[here + twice - sideways] -= amount
                for entry, share in ((here, near * amount), (here + along, far * amount)):
                    table[entry - sideways] += share
                    table[entry] -= 2 * share
                    table[entry + sideways] += share
            else:
                jump = table[here + twice] - table[here + twice - sideways]
                for entry, share in ((here, near), (here + along, far)):
                    jump += share * (table[entry - sideways] - 2 * table[entry] + table[entry + sideways])
                edges[edge] += factor * jump


@part
def _sum_pixels(work: Workspace, stride: Index, lanes: Lanes) -> None:
    edges = in_lanes(work.edge, lanes)
    values = in_lanes(work.value, lanes)
    # Values start at DOWN, so that the transpose can read zeros before the first pixel.
    for point in range(stride * stride - stride):
        right = RIGHT + point
        down = DOWN + point
        around = edges[right] + edges[down + ONE] - edges[right + stride] - edges[down]
        values[down] = around


@part
def _spread_pixels(work: Workspace, stride: Index, lanes: Lanes) -> None:
    edges = in_lanes(work.edge, lanes)
    values = in_lanes(work.value, lanes)
    for point in range(stride * stride):
        right = RIGHT + point
        down = DOWN + point
        edges[right] = values[down] - values[down - stride]
        edges[down] = values[down - ONE] - values[down]


@part
def _exchange(
    mode: int,
    work: Workspace,
    side: int,
    planes: HostArray,
    sites: HostArray,
    frame: int,
    valid: HostArray,
    left: int,
    top: int,
    lanes: Lanes,
) -> None:
    """Pass one block's pixels to a frame, take them from it, or weight them by it."""
    values = in_lanes(work.value, lanes)
    last = len(planes) - 1
    height = min(side, len(valid) - top)
    width = min(side, valid.shape[1] - left)
    for row in range(side + 1):
        y = uint64(top + row)
        first = uint64(row * (side + 1))
        start = uint64(left)
        inside = uint64(width if row < height else 0)
        for column in range(inside):
            x = start + column
            point = first + column
            scale = work.scale[point] * valid[y, x]
            if len(sites) and mode == PROJECT:
                planes[0, uint64(frame), y, x] = (
                    of_lane(values[DOWN + point], sites[y & ONE, x & ONE]) * scale
                )
            elif len(sites):
                value = values[DOWN + point]
                sample = planes[0, uint64(frame), y, x] * scale
                for lane in range(len(lanes)):  # The fourth repeats blue.
                    value = with_lane(value, lane, sample * (min(lane, 2) == sites[y & ONE, x & ONE]))
                values[DOWN + point] = value
            elif mode == PROJECT:
                value = values[DOWN + point] * scale
                for lane in range(len(lanes)):
                    planes[uint64(min(lane, last)), uint64(frame), y, x] = of_lane(value, lane)
            else:
                value = values[DOWN + point]
                for lane in range(len(lanes)):
                    value = with_lane(value, lane, planes[uint64(min(lane, last)), uint64(frame), y, x])
                if mode == NORMAL:
                    value *= values[DOWN + point] * scale
                values[DOWN + point] = value * scale
        for column in range(inside, uint64(side + 1)):
            values[DOWN + first + column] = 0.0
