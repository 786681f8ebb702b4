"""The size of each frame pixel's quad on the output."""

from dataclasses import replace

import numpy as np

from ...geometry.footprints import BORDER_TOLERANCE, LARGEST_STRAIN, Footprints
from ...runtime.arrays import Array, ArrayModule, HostArray, on_device
from ...runtime.compiled import strict_kernel
from ...runtime.fusion import device_kernel
from ...runtime.threads import parallel_map

# llvmpipe silently ends a shader's loops after 65,535 steps in all.
LONGEST_SPAN = 240


def measure_quads(footprints: Footprints) -> tuple[HostArray, float]:
    """Each pixel's 1/area, or 0 where its row is empty; and the most output pixels that one spans."""
    inverse_areas = np.zeros(footprints.frames_shape, np.float32)
    arrays = footprints.as_arrays()
    valid = footprints.valid
    spans = parallel_map(
        lambda index: _measure_frame(index, *arrays, valid[index], inverse_areas[index]), range(len(valid))
    )
    if (longest := max(spans)) > LONGEST_SPAN / 2:
        raise ValueError(
            f"a pixel of frame {spans.index(longest)} spans {longest:.0f} output pixels, "
            f"and OpenGL takes {LONGEST_SPAN // 2}: check its transform, or use the cpu back end"
        )
    # A side of a quad can reach further than its diagonals, but never twice as far, even when it is strained.
    return inverse_areas, 2 * (longest or LONGEST_SPAN / 2) + 2


# Corners run around the pixel, and h holds the matrices. This decides as `Footprints.valid` does, in float64.
_INVERSE_AREA = f"""
    ptrdiff_t area = (ptrdiff_t)(height + 1) * (width + 1), frame = i / width / height, m = 9 * frame;
    double x[4], y[4], u[4], v[4];
    bool valid = true;
    for (int corner = 0; corner < 4; corner++) {{
        int row = i / width % height + corner / 2, column = i % width + (corner + 1) / 2 % 2;
        ptrdiff_t point = (ptrdiff_t)row * (width + 1) + column;
        double across = column, down = row;
        if (meshes) across = mesh[2 * (frame % meshes * area + point)];
        if (meshes) down = mesh[2 * (frame % meshes * area + point) + 1];
        #define ROW(r) (h[m + 3 * r] * across + (h[m + 3 * r + 1] * down + h[m + 3 * r + 2]))
        x[corner] = ROW(0) / ROW(2), y[corner] = ROW(1) / ROW(2);
        u[corner] = shifts[2 * frame * area + point], v[corner] = shifts[(2 * frame + 1) * area + point];
        #define WITHIN(value, end) (value >= -{BORDER_TOLERANCE} && value <= end + {BORDER_TOLERANCE})
        valid = valid && WITHIN(x[corner] + u[corner], right) && WITHIN(y[corner] + v[corner], bottom);
    }}
    #define STEP(a) ((a[corner] - a[(corner + 1) % 4]) * (a[corner] - a[(corner + 1) % 4]))
    for (int corner = 0; corner < 4; corner++)
        valid = valid && STEP(u) + STEP(v) <= {LARGEST_STRAIN**2} * (STEP(x) + STEP(y));
    for (int corner = 0; corner < 4; corner++) x[corner] += u[corner], y[corner] += v[corner];
    inverse = valid ? 2 / fabs((x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])) : 0;
"""


class ShiftedQuads:
    """Measures the quads of rigid footprints under any shifts, on the device if those are there."""

    def __init__(self, rigid: Footprints, xp: ArrayModule) -> None:
        self._rigid = rigid
        self._xp = xp
        self._matrices = xp.asarray(rigid.as_arrays()[0])
        self._mesh = self._matrices if rigid.mesh is None else xp.asarray(rigid.mesh)

    def inverse_areas(self, shifts: Array) -> Array:
        rigid = self._rigid
        if not on_device(shifts):
            return measure_quads(replace(rigid, shifts=shifts))[0]
        sizes = ", ".join(f"int32 {name}" for name in ("meshes", "height", "width", "bottom", "right"))
        arrays = "raw float64 h, raw float64 mesh, raw float32 shifts"
        return device_kernel(f"{arrays}, {sizes}", "float32 inverse", _INVERSE_AREA)(
            self._matrices,
            self._mesh,
            shifts,
            0 if rigid.mesh is None else len(rigid.mesh),
            *rigid.frame_shape,
            *rigid.output_shape,
            self._xp.empty(rigid.frames_shape, np.float32),
        )


@strict_kernel
def _measure_frame(
    index: int, matrices: HostArray, mesh: HostArray, shifts: HostArray, valid: HostArray, out: HostArray
) -> float:
    xx, xy, x1 = matrices[index, 0]
    yx, yy, y1 = matrices[index, 1]
    wx, wy, w1 = matrices[index, 2]
    count = valid.shape[1] + 1
    longest = 0.0
    x = np.zeros(count)
    y = np.zeros(count)
    above_x = np.zeros(count)
    above_y = np.zeros(count)
    for row in range(len(valid) + 1):
        x, y, above_x, above_y = above_x, above_y, x, y
        for point in range(count):
            across = float(point)
            down = float(row)
            if len(mesh):
                across, down = mesh[index % len(mesh), row, point]
            inverse = 1 / (wx * across + (wy * down + w1))
            x[point] = (xx * across + (xy * down + x1)) * inverse
            y[point] = (yx * across + (yy * down + y1)) * inverse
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
