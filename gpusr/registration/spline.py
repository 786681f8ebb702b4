"""Samples a picture by a cubic B-spline that does not interpolate.

It blurs a little, and almost equally at every phase. SciPy's `map_coordinates` gives the same values without
its prefilter, but takes several times as long, and registration is mostly this.
"""

import numpy as np

from ..geometry.homography import Floats
from ..runtime.arrays import HostArray, plain
from ..runtime.compiled import inlined, lean_kernel


def spline_values(image: HostArray, points: Floats) -> HostArray:
    """(n,), at x and y (n, 2). Points are moved onto the picture, which is mirrored at its border."""
    values = np.empty(len(points), np.float32)
    _sample(plain(image), np.ascontiguousarray(points, np.float64), values)
    return values


@lean_kernel
def _sample(image: HostArray, points: Floats, values: HostArray) -> None:
    for number in range(len(points)):
        columns, across = _taps(points[number, 0], image.shape[1])
        rows, down = _taps(points[number, 1], image.shape[0])
        total = 0.0
        for y in range(4):
            for x in range(4):
                total += down[y] * across[x] * image[rows[y], columns[x]]
        values[number] = total


@inlined
def _taps(place: float, length: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The four pixels around a place on one axis, and their weights."""
    last = length - 1
    place = min(max(place, 0.0), last)
    pixel = min(max(int(place), 0), last)  # Not even a NaN may lead outside.
    past = place - pixel
    short = 1 - past
    weights = short**3 / 6, 2 / 3 - past**2 + past**3 / 2, 2 / 3 - short**2 + short**3 / 2, past**3 / 6
    return (_mirror(pixel - 1, last), pixel, _mirror(pixel + 1, last), _mirror(pixel + 2, last)), weights


@inlined
def _mirror(pixel: int, last: int) -> int:
    return min(abs(last - abs(last - abs(pixel))), last)
