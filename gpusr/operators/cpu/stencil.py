"""AᵀWA gathered once into a stencil, so that applying it costs the same for any number of frames.

Two output pixels are linked only if a frame pixel touches both. While none spans more than 4×4, each has 25
links, to itself and to the pixels after it: link 7·dy + dx goes dy down and dx across. The rest is symmetry.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy import float32, int64, uint64

from ...runtime.arrays import HostArray
from ...runtime.compiled import inlined, kernel, part

SPAN = 4
REACH = 3
LINKS = 25
LARGEST_SIDE = 32
POINTS = (LARGEST_SIDE + 2) ** 2 + 12
ZERO = float32(0)
HALF = float32(0.5)
ONE = float32(1)
TINY = float32(1e-12)
# As fields of one record the arrays lie at known distances, which lets LLVM vectorise the loops over them.
WORKSPACE = np.dtype(
    [
        *((name, np.float64, POINTS) for name in ("x", "y", "left", "top")),
        *((name, np.float32, POINTS) for name in ("weight", "width", "height")),
        ("corner_x", np.float32, (5, POINTS)),
        ("corner_y", np.float32, (5, POINTS)),
        ("below", np.float32, (SPAN, SPAN, POINTS)),
        ("share", np.float32, SPAN * SPAN * POINTS),
    ],
    align=True,
)
Workspace: TypeAlias = Any  # one WORKSPACE record


@kernel
def gather(
    blocks: HostArray,
    side: int,
    matrices: HostArray,
    mesh: HostArray,
    shifts: HostArray,
    valid: HostArray,
    weights: HostArray,
    links: HostArray,
    too_large: HostArray,
    workspaces: HostArray,
) -> None:
    """Add some blocks (frame, left, top) to links (H + 3, W + 3, 25), and mark the pixels that do not fit."""
    work = workspaces[0]
    stride = side + 1
    flat = links.reshape(-1)
    count = uint64(stride * side - 1)
    pitch = uint64(links.shape[1] * LINKS)
    for frame, left, top in blocks:
        if not _load_weights(work, side, weights[frame], valid[frame], left, top):
            continue
        _place(work, side, matrices[frame], mesh, shifts, frame, left, top, valid.shape[2], valid.shape[1])
        _measure(work, count, uint64(stride))
        for pixel in range(count):
            if work.weight[pixel] > 0:
                size = max(work.width[pixel], work.height[pixel])
                if size > SPAN:
                    too_large[frame, top + int64(pixel) // stride, left + int64(pixel) % stride] = True
                    continue
                first = uint64(work.top[pixel]) * pitch + uint64(work.left[pixel]) * uint64(LINKS)
                if size > REACH:
                    _link(work, pixel, flat, first, pitch, SPAN)
                else:
                    _link(work, pixel, flat, first, pitch, REACH)


@kernel
def turn_rows(links: HostArray) -> None:
    """Give each row the order (25, W + 3), in place, in which `apply` reads it."""
    line = np.empty(links.shape[1:], np.float32)
    for row in range(len(links)):
        source = links[row].reshape(-1)
        target = links[row].reshape(LINKS, -1)
        flat = line.reshape(-1)
        for entry in range(len(flat)):
            flat[entry] = source[entry]
        for start in range(0, len(line), 64):
            for link in range(LINKS):
                for column in range(uint64(start), uint64(min(start + 64, len(line)))):
                    target[link, column] = line[column, link]


@kernel
def apply(links: HostArray, image: HostArray, out: HostArray, first_row: int, end_row: int) -> None:
    """Some rows of AᵀWA times planes (c, H, W), for links (H + 3, 25, W + 3)."""
    height, width = image.shape[1:]
    first = uint64(REACH)
    end = uint64(max(width - REACH, REACH))
    for row in range(first_row, end_row):
        for channel in range(len(image)):
            _along(links[row], image[channel, row], out[channel, row], first, end)
        for down in range(1, SPAN):
            link = 7 * down - REACH
            # Channels come innermost, while the links are in the cache.
            for channel in range(len(image) if row + down < height else 0):
                _ahead(links[row, link:], image[channel, row + down], out[channel, row], first, end)
            for channel in range(len(image) if row >= down else 0):
                _behind(links[row - down, link:], image[channel, row - down], out[channel, row], first, end)
        for channel in range(len(image)):
            for column in range(min(REACH, width)):
                for edge in (column, width - 1 - column):
                    out[channel, row, edge] = _at_border(links, image[channel], row, edge)


# These three are functions of their own: inlined into `apply`, they run at less than half the speed.
@part
def _along(links: HostArray, values: HostArray, out: HostArray, first: Any, end: Any) -> None:
    for x in range(first, end):
        total = links[0, x] * values[x]
        for link in range(1, SPAN):
            step = uint64(link)
            total += links[link, x] * values[x + step] + links[link, x - step] * values[x - step]
        out[x] = total


@part
def _ahead(links: HostArray, values: HostArray, out: HostArray, first: Any, end: Any) -> None:
    for x in range(first, end):
        total = out[x]
        for link in range(7):
            total += links[link, x] * values[x + uint64(link) - uint64(REACH)]
        out[x] = total


@part
def _behind(links: HostArray, values: HostArray, out: HostArray, first: Any, end: Any) -> None:
    for x in range(first, end):
        total = out[x]
        for link in range(7):
            other = x + uint64(REACH) - uint64(link)
            total += links[link, other] * values[other]
        out[x] = total


@part
def _at_border(links: HostArray, plane: HostArray, row: int, column: int) -> float:
    total = 0.0
    for y in range(max(row - REACH, 0), min(row + SPAN, plane.shape[0])):
        for x in range(max(column - REACH, 0), min(column + SPAN, plane.shape[1])):
            link = 7 * (y - row) + x - column
            total += plane[y, x] * (links[row, link, column] if link >= 0 else links[y, -link, x])
    return total


@part
def _load_weights(
    work: Workspace, side: int, weights: HostArray, valid: HostArray, left: int, top: int
) -> bool:
    """Whether any pixel counts."""
    work.weight[:] = 0
    counted = False
    for row in range(min(side, len(valid) - top)):
        y = uint64(top + row)
        first = uint64(row * (side + 1))
        for column in range(uint64(min(side, valid.shape[1] - left))):
            weight = weights[y, uint64(left) + column] * float32(valid[y, uint64(left) + column])
            work.weight[first + column] = weight
            counted |= weight > 0
    return counted


@part
def _place(
    work: Workspace,
    side: int,
    matrix: HostArray,
    mesh: HostArray,
    shifts: HostArray,
    frame: int,
    left: int,
    top: int,
    width: int,
    height: int,
) -> None:
    """Where a block's lattice lands on the output."""
    xx, xy, x1 = matrix[0]
    yx, yy, y1 = matrix[1]
    wx, wy, w1 = matrix[2]
    stride = uint64(side + 1)
    for row in range(side + 1):
        y = min(top + row, height)
        first = uint64(row) * stride
        for column in range(stride):
            work.x[first + column] = min(left + float(column), width)
            work.y[first + column] = y
    if len(mesh):
        plane = mesh[frame % len(mesh)]
        for point in range(stride * stride):
            at = uint64(work.y[point]), uint64(work.x[point])
            work.x[point] = plane[at[0], at[1], 0]
            work.y[point] = plane[at[0], at[1], 1]
    for point in range(stride * stride):
        across = work.x[point]
        down = work.y[point]
        inverse = 1 / (wx * across + wy * down + w1)
        work.x[point] = (xx * across + xy * down + x1) * inverse
        work.y[point] = (yx * across + yy * down + y1) * inverse
    if len(shifts):
        for row in range(min(side, height - top) + 1):
            line = uint64(top + row)
            first = uint64(row) * stride
            for column in range(uint64(min(side, width - left) + 1)):
                work.x[first + column] += shifts[frame, 0, line, uint64(left) + column]
                work.y[first + column] += shifts[frame, 1, line, uint64(left) + column]


@part
def _measure(work: Workspace, count: Any, stride: Any) -> None:
    """Each pixel's share in the 4×4 output pixels from its top left one, times the root of its weight."""
    for pixel in range(count):
        around = pixel, pixel + uint64(1), pixel + stride + uint64(1), pixel + stride
        x = work.x[around[0]], work.x[around[1]], work.x[around[2]], work.x[around[3]]
        y = work.y[around[0]], work.y[around[1]], work.y[around[2]], work.y[around[3]]
        left = np.floor(max(min(x[0], x[1], x[2], x[3]), 0.0))
        top = np.floor(max(min(y[0], y[1], y[2], y[3]), 0.0))
        work.left[pixel] = left
        work.top[pixel] = top
        work.width[pixel] = max(x[0], x[1], x[2], x[3]) - left
        work.height[pixel] = max(y[0], y[1], y[2], y[3]) - top
    for corner in range(5):
        offset = (uint64(0), uint64(1), stride + uint64(1), stride, uint64(0))[corner]
        for pixel in range(count):
            work.corner_x[corner, pixel] = work.x[pixel + offset] - work.left[pixel]
            work.corner_y[corner, pixel] = work.y[pixel + offset] - work.top[pixel]
    work.below[:] = 0
    for row in range(SPAN):
        for edge in range(4):
            _add_edge(work, count, edge, row)
    for pixel in range(count):
        area = ZERO
        for column in range(SPAN):
            area += work.below[SPAN - 1, column, pixel]
        work.weight[pixel] = np.sqrt(work.weight[pixel]) / max(abs(area), TINY)
    for row in range(SPAN):
        for column in range(SPAN):
            cell = uint64((row * SPAN + column) * POINTS)
            for pixel in range(count):
                above = work.below[max(row - 1, 0), column, pixel] * float32(row > 0)
                work.share[cell + pixel] = (work.below[row, column, pixel] - above) * work.weight[pixel]


@part
def _add_edge(work: Workspace, count: Any, edge: int, row: int) -> None:
    """An edge's part, by Green's theorem, in each column's area down to the end of a row."""
    bottom = float32(row + 1)
    for pixel in range(count):
        x0 = work.corner_x[edge, pixel]
        x1 = work.corner_x[edge + 1, pixel]
        y0 = work.corner_y[edge, pixel]
        y1 = work.corner_y[edge + 1, pixel]
        slope = (x1 - x0) / (y1 - y0 if abs(y1 - y0) > TINY else ONE)
        start = min(y0, bottom)
        end = min(y1, bottom)
        x0 = x0 + (start - y0) * slope
        x1 = x1 + (end - y1) * slope
        low = min(x0, x1)
        high = max(x0, x1)
        rise = HALF * (end - start)
        inverse = ONE / (high - low + TINY)
        first = _left_of(low - float32(1), high - float32(1), inverse)
        second = _left_of(low - float32(2), high - float32(2), inverse)
        third = _left_of(low - float32(3), high - float32(3), inverse)
        work.below[row, 0, pixel] += rise * first
        work.below[row, 1, pixel] += rise * (second - first)
        work.below[row, 2, pixel] += rise * (third - second)
        work.below[row, 3, pixel] += rise * (low + high - float32(8) - third)


@inlined
def _left_of(low: Any, high: Any, inverse: Any) -> Any:
    """Twice the mean of min(x, 0), for x from `low` to `high`."""
    low = min(low, ZERO)
    return min(-low * inverse, ONE) * (low + min(high, ZERO))


@inlined
def _link(work: Workspace, pixel: Any, links: HostArray, first: Any, pitch: Any, span: int) -> None:
    for row in range(span):
        ours = _shares(work, pixel, row)
        for down in range(span - row):
            theirs = _shares(work, pixel, row + down)
            for column in range(span):
                here = first + uint64(row) * pitch + uint64(column * LINKS + 7 * down - column)
                for other in range(span):
                    if down or other >= column:
                        links[here + uint64(other)] += ours[column] * theirs[other]


@inlined
def _shares(work: Workspace, pixel: Any, row: int) -> Any:
    """Of one row, as a tuple, which stays in registers while the links are written."""
    first = uint64(row * SPAN * POINTS) + pixel
    step = uint64(POINTS)
    return (
        work.share[first],
        work.share[first + step],
        work.share[first + step + step],
        work.share[first + step + step + step],
    )
