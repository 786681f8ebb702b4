"""The gradient of the prior's second-order term, Σ weight · (Laplacian of x)², for Numba and for CuPy."""

import numpy as np

from ..runtime.arrays import HostArray
from ..runtime.compiled import lean_kernel

# The stencil of nine points, which is the same in every direction to second order.
LAPLACIAN = np.outer([1, 4, 1], [1, 4, 1]) / 6 - np.pad([[6]], 1)
CORNER, SIDE, MIDDLE = np.float32(LAPLACIAN[0, 0]), np.float32(LAPLACIAN[0, 1]), np.float32(LAPLACIAN[1, 1])


# CUDA C++ that sets `sum` to the gradient at pixel `i` of `planes`, weighted by `curvature`. A neighbour
# works out its own Laplacian again, from the cache, which saves a launch and a pass over the memory.
BENDING_SOURCE = f"""
    #define TAP(x, y) (x && y ? {CORNER}f : x || y ? {SIDE}f : {MIDDLE}f)
    int row = i / width % height, column = i % width;
    float sum = 0;
    for (int y = max(-1, 1 - row); y <= min(1, height - 2 - row); y++)
        for (int x = max(-1, 1 - column); x <= min(1, width - 2 - column); x++) {{
            float laplacian = 0;
            for (int down = -1; down <= 1; down++)
                for (int across = -1; across <= 1; across++)
                    laplacian += TAP(across, down) * planes[i + (y + down) * width + x + across];
            sum += TAP(x, y) * curvature[(ptrdiff_t)(row + y) * width + column + x] * laplacian;
        }}
"""


def add_bending(
    out: HostArray, planes: HostArray, weights: HostArray, strengths: list[float], top: int, bottom: int
) -> None:
    """The whole gradient, for some rows of planes (c, H, W). The weights (H, W) are 0 on the border."""
    # This has one more row at each end, and a rim of zeros at each side.
    bent = np.zeros((bottom - top + 2, planes.shape[2] + 2), np.float32)
    for plane, target, strength in zip(planes, out, strengths, strict=True):
        _bend_rows(plane, weights, np.float32(strength), top, bent, target)


@lean_kernel
def _bend_rows(
    plane: HostArray, weights: HostArray, strength: np.float32, top: int, bent: HostArray, out: HostArray
) -> None:
    one, two = np.uint64(1), np.uint64(2)
    for row in range(max(top - 1, 1), min(top + len(bent) - 1, len(plane) - 1)):
        above, here, below, weight, target = (
            plane[row - 1],
            plane[row],
            plane[row + 1],
            weights[row],
            bent[row - top + 1],
        )
        for x in range(np.uint64(max(len(here) - 2, 0))):
            corners = above[x] + above[x + two] + below[x] + below[x + two]
            sides = above[x + one] + below[x + one] + here[x] + here[x + two]
            target[x + two] = weight[x + one] * (CORNER * corners + SIDE * sides + MIDDLE * here[x + one])
    for row in range(len(bent) - 2):
        above, here, below, target = bent[row], bent[row + 1], bent[row + 2], out[top + row]
        for x in range(np.uint64(len(target))):
            corners = above[x] + above[x + two] + below[x] + below[x + two]
            sides = above[x + one] + below[x + one] + here[x] + here[x + two]
            target[x] += strength * (CORNER * corners + SIDE * sides + MIDDLE * here[x + one])
