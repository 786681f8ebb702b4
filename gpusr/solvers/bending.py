"""The gradient of the prior's second-order term, Σ weight · (Laplacian of x)², for Numba and for CuPy."""

import numpy as np

from ..runtime.arrays import Array, HostArray, module_of
from ..runtime.compiled import kernel
from ..runtime.fusion import device_kernel

# The stencil of nine points, which is the same in every direction to second order.
LAPLACIAN = np.outer([1, 4, 1], [1, 4, 1]) / 6 - np.pad([[6]], 1)
CORNER, SIDE, MIDDLE = np.float32(LAPLACIAN[0, 0]), np.float32(LAPLACIAN[0, 1]), np.float32(LAPLACIAN[1, 1])


def laplacian_source(planes: str) -> str:
    """CUDA C++ that sets `sum` to the Laplacian of the array of that name, with zeros beyond the border."""
    return f"""
        int row = i / width % height, column = i % width;
        float sum = 0;
        for (int y = row ? -1 : 0; y <= (row + 1 < height); y++)
            for (int x = column ? -1 : 0; x <= (column + 1 < width); x++)
                sum += (x && y ? {CORNER}f : x || y ? {SIDE}f : {MIDDLE}f) * {planes}[i + y * width + x];
    """


def bent_on_device(planes: Array, weights: Array) -> Array:
    """The weighted Laplacian. Its own Laplacian is the gradient."""
    inputs = "raw float32 planes, float32 weight, int32 height, int32 width"
    bend = device_kernel(inputs, "float32 out", laplacian_source("planes") + "out = weight * sum;")
    return bend(planes, weights, *planes.shape[1:], module_of(planes).empty_like(planes))


def add_bending(
    out: HostArray, planes: HostArray, weights: HostArray, strengths: list[float], top: int, bottom: int
) -> None:
    """The whole gradient, for some rows of planes (c, H, W). The weights (H, W) are 0 on the border."""
    # This has one more row at each end, and a rim of zeros at each side.
    bent = np.zeros((bottom - top + 2, planes.shape[2] + 2), np.float32)
    for plane, target, strength in zip(planes, out, strengths, strict=True):
        _bend_rows(plane, weights, np.float32(strength), top, bent, target)


@kernel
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
