"""The size of each frame pixel's quad on the output."""

import numpy as np

from ...geometry.footprints import Footprints
from ...runtime.arrays import HostArray
from ...runtime.compiled import strict_kernel
from ...runtime.threads import parallel_map

# llvmpipe silently ends a shader's loops after 65,535 steps in all.
LONGEST_SPAN = 240


def measure_quads(footprints: Footprints) -> tuple[HostArray, float]:
    """Each pixel's 1/area, or 0 where its row is empty; and the most output pixels that one spans."""
    inverse_areas, arrays = np.zeros(footprints.frames_shape, np.float32), footprints.as_arrays()
    valid = footprints.valid
    spans = parallel_map(
        lambda index: _measure_frame(index, *arrays, valid[index], inverse_areas[index]), range(len(valid))
    )
    if (longest := max(spans)) > LONGEST_SPAN / 2:
        raise ValueError(
            f"a pixel of frame {spans.index(longest)} spans {longest:.0f} output pixels, "
            f"and OpenGL takes {LONGEST_SPAN // 2}: check its transform, or use the cpu back end"
        )
    # A side of a quad can reach further than its diagonals, but never twice as far.
    return inverse_areas, 2 * longest + 2


@strict_kernel
def _measure_frame(
    index: int, matrices: HostArray, mesh: HostArray, shifts: HostArray, valid: HostArray, out: HostArray
) -> float:
    (xx, xy, x1), (yx, yy, y1), (wx, wy, w1) = matrices[index, 0], matrices[index, 1], matrices[index, 2]
    count, longest = valid.shape[1] + 1, 0.0
    x, y, above_x, above_y = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    for row in range(len(valid) + 1):
        x, y, above_x, above_y = above_x, above_y, x, y
        for point in range(count):
            across, down = float(point), float(row)
            if len(mesh):
                across, down = mesh[index % len(mesh), row, point]
            inverse = 1 / (wx * across + (wy * down + w1))
            x[point], y[point] = (
                (xx * across + (xy * down + x1)) * inverse,
                (yx * across + (yy * down + y1)) * inverse,
            )
            if len(shifts):
                x[point] += shifts[index, 0, row, point]
                y[point] += shifts[index, 1, row, point]
        for pixel in range(count - 1 if row else 0):
            if valid[row - 1, pixel]:
                falling = x[pixel + 1] - above_x[pixel], y[pixel + 1] - above_y[pixel]
                rising = x[pixel] - above_x[pixel + 1], y[pixel] - above_y[pixel + 1]
                out[row - 1, pixel] = 2 / abs(falling[0] * rising[1] - rising[0] * falling[1])
                longest = max(longest, abs(falling[0]), abs(falling[1]), abs(rising[0]), abs(rising[1]))
    return longest
