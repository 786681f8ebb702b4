"""The gradient of the prior's second-order term, Σ weight · (Laplacian of x)², for Numba and for CuPy."""

from typing import Any

import numpy as np

from ..runtime.arrays import Array, HostArray
from ..runtime.compiled import inlined, lean_kernel

# The stencil of nine points, which is the same in every direction to second order.
LAPLACIAN = np.outer([1, 4, 1], [1, 4, 1]) / 6 - np.pad([[6]], 1)
CORNER = np.float32(LAPLACIAN[0, 0])
SIDE = np.float32(LAPLACIAN[0, 1])
MIDDLE = np.float32(LAPLACIAN[1, 1])
# Unsigned indices spare Numba its test for negatives.
ONE = np.uint64(1)
TWO = np.uint64(2)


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
    # Three rows of weighted Laplacians take turns here. Each has a rim of zeros at both sides.
    ring = np.zeros((len(planes), 3, planes.shape[2] + 2), np.float32)
    _bend_rows(planes, weights, np.array(strengths, np.float32), top, bottom, ring, out)


@lean_kernel
def _bend_rows(
    planes: HostArray,
    weights: HostArray,
    strengths: HostArray,
    top: int,
    bottom: int,
    ring: HostArray,
    out: HostArray,
) -> None:
    for row in range(top - 1, bottom + 1):
        for number in range(len(planes)):
            plane = planes[number]
            bent = ring[number]
            newest = bent[row % 3]
            if 0 < row < len(plane) - 1:
                weight = weights[row]
                for x in range(np.uint64(max(len(weight) - 2, 0))):
                    newest[x + TWO] = weight[x + ONE] * _laplacian(
                        plane[row - 1], plane[row], plane[row + 1], x
                    )
            else:
                newest[:] = 0
            if row > top:
                above = bent[(row - 2) % 3]
                here = bent[(row - 1) % 3]
                target = out[number, row - 1]
                strength = strengths[number]
                for x in range(np.uint64(len(target))):
                    target[x] += strength * _laplacian(above, here, newest, x)


@inlined
def _laplacian(above: HostArray, here: HostArray, below: HostArray, x: Any) -> Any:
    """At the column after `x`."""
    corners = above[x] + above[x + TWO] + below[x] + below[x + TWO]
    sides = above[x + ONE] + below[x + ONE] + here[x] + here[x + TWO]
    return CORNER * corners + SIDE * sides + MIDDLE * here[x + ONE]


def laplacian(plane: Array) -> Array:
    """(H − 2, W − 2), in plain array operations. The solver never needs it by itself."""
    height, width = plane.shape
    return sum(
        float(tap) * plane[y : height - 2 + y, x : width - 2 + x] for (y, x), tap in np.ndenumerate(LAPLACIAN)
    )
