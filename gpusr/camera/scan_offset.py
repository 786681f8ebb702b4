"""The offset between the odd and the even lines of a sensor that scans both ways, and its removal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.spill import evict
from .readout import Readout

# Of the Lanczos kernel, in pixels to either side. A wider one gives no better picture.
LOBES = 3


class ScanOffset(NamedTuple):
    """Microscopists call it the bidirectional phase offset. Lines are counted from 0."""

    lines: str  # "rows" or "columns"
    shift: float  # in pixels: how far to the right, or down, the odd lines show what the even ones show
    error: float  # the standard error of the shift

    @property
    def even_shift(self) -> float:
        """How far the even lines lie from the picture, whose place is theirs unless the offset is small.

        A small one is shared. That halves the distance over which aliases are moved the wrong way, and leaves
        the picture where it would be if the offset had been too small to find.
        """
        return -self.shift / 2 if abs(self.shift) < 1 / 2 else 0.0


class _Lines(NamedTuple):
    """The even or the odd lines of a window."""

    rows: slice
    places: HostArray  # for each pixel: the nearest stored one, which may lie beyond the frame's end
    fraction: float  # in pixels: from that one to the place that is wanted

    def taken(self, planes: HostArray, tap: int = 0) -> HostArray:
        """`tap` pixels on from the nearest samples. The frame's border is repeated."""
        return planes[..., self.rows, :].take(self.places + tap, axis=-1, mode="clip")

    def masks(self, planes: HostArray) -> HostArray:
        """The end of a line, which the scan did not reach, has the weight 0."""
        return np.asarray(self.taken(planes) * ((self.places >= 0) & (self.places < planes.shape[-1])))

    def interpolated(self, planes: HostArray, known: HostArray, clipping: float) -> HostArray:
        nearest = self.taken(planes)
        if not self.fraction:
            return nearest
        taps = np.arange(-LOBES, LOBES + 1)
        distances = taps - self.fraction
        kernel = np.sinc(distances) * np.sinc(distances / LOBES) * (np.abs(distances) < LOBES)
        values = nearest.copy()
        with np.errstate(all="ignore"):
            for tap, weight in zip(taps.tolist(), (kernel / kernel.sum()).tolist(), strict=True):
                # The nearest sample stands in for a neighbour that is missing.
                values += weight * np.where(self.taken(known, tap), self.taken(planes, tap) - nearest, 0)
        return np.where(nearest >= clipping, nearest, np.minimum(values, clipping))


class Realignment:
    """Moves the lines of one window back onto each other.

    Each method takes planes (..., h, w) that were cut to `source`, and gives planes of the window. A sample
    depends only on its place in the frame, so that all windows agree where they overlap.
    """

    def __init__(self, offset: ScanOffset, window: Window, frame: Window) -> None:
        self._is_turned = offset.lines == "columns"
        if self._is_turned:
            window = _transposed(window)
            frame = _transposed(frame)
        reach = abs(round(offset.shift)) + LOBES
        source = Window(window.x - reach, window.y, window.width + 2 * reach, window.height).clipped(frame)
        self.source = _transposed(source) if self._is_turned else source
        self._shape = window.shape
        self._lines = []
        for parity, shift in enumerate((offset.even_shift, offset.even_shift + offset.shift)):
            rows = slice((parity - window.y) % 2, None, 2)
            places = np.arange(window.width) + window.x - source.x + round(shift)
            self._lines.append(_Lines(rows, places, shift - round(shift)))

    def readout(self, own: Readout, clipping: float) -> Readout:
        """The masks and the calibration go with their samples. The result converts like any other readout."""
        known = np.ones((1, 1, *self.source.shape), bool)
        file_masks = known.copy() if own.file_masks is None else own.file_masks
        for part in (own.file_masks, own.masks):
            if part is not None:
                known &= part > 0
        for part in (own.stored, own.black, own.flat):
            if part is not None:
                known &= np.isfinite(part).all(axis=0)
        # Under the same kernel as the samples, a dark frame still cancels exactly.
        black, flat = (
            None if each is None else self.interpolated(each, known) for each in (own.black, own.flat)
        )
        realigned = own._replace(
            stored=self.interpolated(own.stored, known, clipping),
            file_masks=self._moved(_Lines.masks, file_masks),
            masks=None if own.masks is None else self._moved(_Lines.masks, own.masks),
            black=black,
            flat=flat,
        )
        for array in own[1:]:
            evict(array)
        return realigned

    def nearest(self, planes: HostArray) -> HostArray:
        """For what cannot be interpolated, such as whether a sample is clipped."""
        return self._moved(_Lines.taken, planes)

    def interpolated(self, planes: HostArray, known: HostArray, clipping: float = np.inf) -> HostArray:
        """Only samples that are `known` bear on others. Those at the level `clipping` stay there."""
        return self._moved(
            lambda lines, own: lines.interpolated(own, self._along_rows(known), clipping),
            planes.astype(np.result_type(planes.dtype, np.float32)),
        )

    def _along_rows(self, planes: HostArray) -> HostArray:
        return planes.swapaxes(-1, -2) if self._is_turned else planes

    def _moved(self, move: Callable[[_Lines, HostArray], HostArray], planes: HostArray) -> HostArray:
        moved = np.empty((*planes.shape[:-2], *self._shape), planes.dtype)
        for lines in self._lines:
            moved[..., lines.rows, :] = move(lines, self._along_rows(planes))
        return np.ascontiguousarray(self._along_rows(moved))


def _transposed(window: Window) -> Window:
    return Window(window.y, window.x, window.height, window.width)
