"""Applies the stencil of 3×3 that lies between the two box filters of AᵀWA: for Numba, and for CuPy.

A stencil (1 or c, 4, H, W) is a symmetric matrix, with a row and a column for each pixel. Its layers are:

0. the sum of the entries in the pixel's row of the matrix;
1. the entry for its neighbour to the right;
2. the entry for its neighbour below;
3. the entry that both diagonals share, in the cell of 2×2 pixels that begins at it.

A pixel's product is then its sum times its own value, less each entry times the step down to that neighbour.
"""

from ...runtime.arrays import Array, HostArray
from ...runtime.fusion import device_kernel
from ...runtime.neighbours import add_links
from ...runtime.threads import in_bands


def product_on_host(stencil: HostArray, planes: HostArray, out: HostArray) -> None:
    """Write the stencil times planes (c, H, W) into `out`."""

    def band(top: int, bottom: int) -> None:
        for number, own in enumerate(stencil):
            some = slice(None) if len(stencil) == 1 else slice(number, number + 1)
            # The rising diagonal begins in a cell's second pixel, so its weights are read one pixel back.
            # The first of them is then the last entry for a neighbour below, which is 0.
            rising = own.reshape(-1)[3 * own[0].size - 1 : -1]
            add_links(
                out[some], planes[some], (*own[1:], rising), [-1] * len(out), range(top, bottom), own[0]
            )

    in_bands(band, *planes.shape[1:])


def boxed_product_on_device(stencil: Array, planes: Array, side: int, out: Array) -> None:
    """The same for the planes' means over boxes of this side. It takes them as it goes, to save a launch."""
    device_kernel(*_BOXED_PRODUCT)(planes, stencil, side, *planes.shape[1:], out)


_BOXED_PRODUCT = (
    "raw float32 planes, raw float32 stencil, int32 side, int32 height, int32 width",
    "float32 out",
    """
    ptrdiff_t area = (ptrdiff_t)height * width, here = i % area;
    const float *plane = &planes[i - here], *own = &stencil[4 * (i - here) % stencil.size() + here];
    int row = here / width, column = here % width;
    auto boxed = [&](int down, int across) {
        int top = row + down - side / 2, left = column + across - side / 2;
        float sum = 0;
        for (int y = max(top, 0); y < min(top + side, height); y++)
            for (int x = max(left, 0); x < min(left + side, width); x++)
                sum += plane[(ptrdiff_t)y * width + x];
        return sum / (side * side);
    };
    float value = boxed(0, 0);
    out = own[0] * value;
    for (int y = row ? -1 : 0; y <= 1; y++)
        for (int x = column ? -1 : 0; x <= 1; x++)
            if (x || y)
                out += own[((x != 0) + 2 * (y != 0)) * area + min(y, 0) * width + min(x, 0)]
                    * (boxed(y, x) - value);
    """,
)
