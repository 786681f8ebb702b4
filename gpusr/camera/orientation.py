"""The eight ways that a picture can lie, numbered as EXIF and TIFF number them."""

import numpy as np

from ..runtime.arrays import HostArray

FLIPPED = 4  # top to bottom
_INVERSES = {6: 8, 8: 6}  # the others undo themselves


def swaps_axes(orientation: int | None) -> bool:
    return orientation in (5, 6, 7, 8)


def upright(pixels: HostArray, orientation: int | None) -> HostArray:
    """From the stored order. The first two axes turn."""
    if swaps_axes(orientation):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def turned(pixels: HostArray, own: int | None, wanted: int | None) -> HostArray:
    """The same sensor's pixels, as they lie under another orientation. An unknown one leaves them."""
    if own is None or wanted is None:
        return pixels
    return upright(upright(pixels, _INVERSES.get(own, own)), wanted)


def turned_sites(shape: tuple[int, ...], own: int | None, wanted: int | None) -> list[int]:
    """Which of a mosaic's four sites become its top-left 2×2."""
    rows, columns = np.indices([2 + side % 2 for side in shape[:2]]) % 2
    return list(map(int, turned(2 * rows + columns, own, wanted)[:2, :2].ravel()))
